"""The distribution of the passage time, from the forward equation on several grids.

Each solver supplies its master equations, and `arrivals.py` extrapolates their results.
"""
