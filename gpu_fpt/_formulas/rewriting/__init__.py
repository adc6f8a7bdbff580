"""Rewrites formulas into equal ones that floating point can work out.

`exponentials` and `squares` act as text is read, and `rescaling` when single precision needs it.
"""
