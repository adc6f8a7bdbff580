"""The walkers: their settings, their formulas and their NumPy steps.

The back ends take only `base` and `streams`; others take `registry`. A new method is one file here
and one header in kernels/methods.
"""
