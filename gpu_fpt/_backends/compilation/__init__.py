"""Turns a plan into kernel source.

Only the problem's formulas are generated. The rest of the text is in `kernels/`.
"""
