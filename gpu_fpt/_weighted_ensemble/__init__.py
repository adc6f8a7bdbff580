"""Weighted walkers in bins, for passages that plain walkers would seldom make.

Others take `choose_coordinates`, `explore` for the bins, and `Replicas`, which a `IterationExecutor` runs in them.
"""
