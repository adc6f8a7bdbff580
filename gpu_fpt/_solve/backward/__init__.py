"""Solvers of the backward equation, which gives the moments of the passage time.

Each takes a `System` and a tolerance, and returns an answer with its error.
"""
