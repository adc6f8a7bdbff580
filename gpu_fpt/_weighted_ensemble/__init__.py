"""The weighted ensemble (Huber and Kim's method), for passages too rare for direct sampling.

Each walker carries a probability weight. Space is divided into bins along a few progress
coordinates. In one iteration every walker runs a short trajectory segment, and then each bin splits
or merges its walkers back to a fixed number without changing their total weight. So the top of a
barrier is sampled as well as the bottom of a well. Absorbed weight is recycled into source bins at
the starts, so that by the Hill relation the mean first-passage time is the inverse of the steady
flux into the targets. It is computed from a Markov model of the weight that moves between bins,
which need not wait for weight to cross a barrier. Independent replicas give its error.

The files come into play in this order:

1. `coordinates/` finds minimum-energy paths, and chooses the progress coordinates.
2. `binning` is the pilot run. With `tuning` it adapts the `bins` and the time step, and it returns
   a `bin_layout`.
3. `replicas` samples in those bins, in stages (blocks of iterations). `equilibration` warms them
   up for as long as `relaxation` and `steady_state` ask, and `markov_model` turns their sums into a
   mean and splitting probabilities.
4. `storage` puts all this in a checkpoint, and `plotting` draws it.

`executor` runs the iterations of steps 2 and 3 on the hardware. The caller of them all is
`_estimate/strategies/weighted_ensemble.py`.
"""
