"""Equations with their numbers.

Others take `System`, to evaluate a problem's fields and regions at points, and `cut`, to follow a
link to a boundary.
"""
