"""What can be known about a problem before any walker runs.

`scales` measures its size, `minima` finds its wells, and `escape` tells whether walkers can leave
for good. `search` finds narrow features, and `one_d` treats 1-D problems by quadrature.
"""
