"""Solvers of the forward (Fokker-Planck) equation, which follows the density in time.

They give the distribution of the passage time, and the mean of a problem that depends on time.
"""
