"""Weighted walkers in cells, for passages that plain walkers would seldom make.

Others take `choose_axes`, `explore` for the cells, and `Replicas`, which a `Crew` runs in them.
"""
