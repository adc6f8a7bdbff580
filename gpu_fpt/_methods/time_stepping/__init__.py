"""The parts of a Langevin step: the NumPy scheme, boundary crossings and adaptive time steps.

`../langevin.py` assembles them into a plan.
"""
