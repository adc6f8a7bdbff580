"""What can be known before any walker runs.

Others take a problem's scales from `survey`, its wells and layers from `partition` and `nearby`, the
quadrature of a 1-D problem from `line`, and what each tool can take from `features`.
"""
