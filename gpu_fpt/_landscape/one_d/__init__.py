"""What can be computed exactly for a problem in one dimension.

That is where its domain ends, its mean time by quadrature, and where walkers spend their time.
"""
