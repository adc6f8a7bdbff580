"""Turns a plan into kernel source, and compiles that source for the CPU.

Only the problem's formulas are generated. The rest of the text is in `kernels/`.
"""
