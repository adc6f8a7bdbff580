"""Text and functions to routines.

Others take `Reader` and the conditions from `parsing`, the symbols from `symbolic`, and `Routine`
with its `Evaluator`. A new function of a formula belongs here.
"""
