"""Series of runs: `study` sets accuracy against cost, and `sweep` varies a parameter.

Others take these two, and their results `Study`, `StudyRow` and `Sweep`.
"""
