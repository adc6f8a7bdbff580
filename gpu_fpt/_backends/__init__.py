"""Engines, which run walkers [a, b) of a plan with a seed.

Others take `selection`, `precision`, the protocol in `engine`, and `Summary`. None of them knows a
method by name.
"""
