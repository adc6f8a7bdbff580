"""Numerical methods that several subpackages use.

They work on arrays, matrices and the fields of a `System`, and know nothing of walkers.
"""
