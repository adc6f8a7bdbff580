"""What can be known before any walker runs.

Others take a problem's scales from `survey`, and the quadrature of a 1-D problem from `line`.
"""
