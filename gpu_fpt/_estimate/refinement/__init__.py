"""Shortens the step and adds walkers until the noise and the step bias meet a tolerance.

One driver does this with either of two samplers: independent walkers, or a weighted ensemble.
"""
