"""Conditions to surfaces.

Others take `Geometry`. A new kind of target or wall is recognised in `shapes`, and gets its
distance in `geometry`.
"""
