"""The walkers: their settings, their formulas and their NumPy steps."""
