"""Rewrites formulas into equivalent ones that do not overflow or cancel in floating point.

`exponentials` and `squares` act during parsing, and `rescaling` when single precision needs it.
"""
