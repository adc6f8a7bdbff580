"""The rate constant at which particles from unbounded space reach a site.

Walkers are sampled inside a sphere, and the space outside it is treated by quadrature.
"""
