"""Sampling to a stated error.

Others take `estimate` and `Estimate`.
"""
