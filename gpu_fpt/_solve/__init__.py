"""The backward equation, with no sampling.

Others take `solve` and `Solution`. A new solver is one file here that returns an `Answer`, and an
entry in `solve`.
"""
