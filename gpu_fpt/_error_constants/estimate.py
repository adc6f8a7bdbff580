"""The constants that affect the error that `estimate` and `association_rate` state.

A calibrated one is good if, in its benchmark, at most 5% of the answers that bring no warning lie
outside their errors.
"""

# The half-width of a 95% interval, in standard errors.
# Derived: the 97.5% quantile of the normal distribution.
Z95 = 1.96

# The fewest walkers whose mean and standard error are trusted at a refinement level.
# Calibrated: benchmarks/accuracy.py, coverage.
FEWEST_WALKERS = 1000

# Passage times are skewed, and a run stops when its error looks small, so a low mean tends to come
# with a low error. With one refinement level, the noise times SKEW_FACTOR / sqrt(walkers) is added,
# up to LARGEST_SKEW_FRACTION of it. With three, the bound on the bias has more than that to spare.
# Calibrated: benchmarks/accuracy.py; about four times the Cornish-Fisher term of exponential times.
SKEW_FACTOR, LARGEST_SKEW_FRACTION = 6.0, 0.1

# The relative bias that no step size removes, such as rounding.
# Calibrated: benchmarks/trust.py; about ten times the resolution of single precision.
ROUNDING_BIAS = 1e-6

# The fraction of a Richardson correction that still counts as bias, as the next order of the bias
# is not measured.
# Calibrated: benchmarks/accuracy.py, coverage.
UNCORRECTED_FRACTION = 0.25

# Three levels are extrapolated only if the coarsest is within this fraction of the finest. Further
# off, other terms dominate its bias and can mimic the expected order, as when one step reaches
# from a wall to a target. The second is for smooth problems, whose bias is of second order.
# Calibrated: benchmarks/accuracy.py, coverage.
LARGEST_SPAN, LARGEST_SMOOTH_SPAN = 0.3, 1.0

# A difference between levels contradicts the expected order when it is this many standard errors
# away from it.
# Calibrated: benchmarks/accuracy.py, coverage.
CONTRADICTION_SIGMAS = 2

# The slowest fall of the bias from one level to the next that is allowed for. As each level divides
# the time step by 3, it is an order of 0.3, below the 0.5 of a step that misses crossings.
# Calibrated: benchmarks/trust.py.
SLOWEST_CONVERGENCE_RATIO = 1.4

# The expected order counts as seen if the last difference is within these factors of what it
# predicts, which means a convergence ratio of 0.75 to 1.33 times the expected one.
# Calibrated: benchmarks/accuracy.py, coverage.
ORDER_WINDOW = (1 / 1.33, 1 / 0.75)

# To extrapolate, the last difference and the one before must also be this many standard errors
# from zero, so that noise cannot have made their ratio.
# Calibrated: benchmarks/accuracy.py, coverage.
LAST_DIFFERENCE_SIGMAS, PRIOR_DIFFERENCE_SIGMAS = 3, 8

# The first time step may be this many times the step that resolves a feature.
# Derived: at least three levels are run and each divides the step by 3, so the third resolves it.
STEP_SLACK = 9

# The walkers that must visit a rarely visited region, for its part of the noise to be measured.
# Calibrated: benchmarks/trust.py.
RARE_REGION_VISITS = 40

# A walker that still needs up to this many means is no rare survivor: a sample's noise shows it.
# Derived: even exponential times outlast 12 means once in exp(12) = 1.6e5 walkers.
ORDINARY_STAY = 12

# If `solve` gives a standard deviation of over this many means, the walkers are counted from it and
# not from the sample's own, which is too low until the sample holds enough of the longest times.
# Calibrated: benchmarks/trust.py; exponential times have 1.
LONG_TAIL_VARIATION = 2.0

# The most that a killing or resetting rate times the time step may be, where the rate changes
# within a step.
# Calibrated: benchmarks/trust.py.
LARGEST_RATE_TIMES_STEP = 0.3

# Walkers that start in a well, or in a trap, must leave within a time that follows from supposing
# that this many of the sample went there. That time is at least this many means.
# Calibrated: benchmarks/trust.py; ordinary walkers outlast 12 means only once in exp(12) = 1.6e5.
WELL_VISITS_AND_MEANS, TRAP_VISITS_AND_MEANS = (40, 12), (10, 30)

# The relative bias of walk on spheres over its relative shell width, for a mean and for a rate. The
# shell is made so thin that this takes at most a tenth of the tolerance.
# Calibrated: benchmarks/accuracy.py for the first, and benchmarks/reactions.py for the second.
SHELL_BIAS, ASSOCIATION_SHELL_BIAS = 3, 30

# The relative error that is allowed to the mean from one coarse grid, before a sampled mean that
# differs from it is compared with an accurate solution.
# Calibrated: benchmarks/trust.py.
COARSE_SOLUTION_ERROR = 0.15

# A sampled mean disagrees with `solve` if they differ by DISAGREEMENT_FACTOR times their summed
# errors, plus DISAGREEMENT_TOLERANCE_FRACTION of the allowed error.
# Derived: twice a 95% interval is about four standard errors, which chance passes once in 10,000.
DISAGREEMENT_FACTOR, DISAGREEMENT_TOLERANCE_FRACTION = 2, 0.25

# A weighted ensemble runs for this many relaxation times before anything is measured.
# Derived: exp(-4) leaves 2% of the initial offset, and the drift that remains is added to the bias.
RELAXATION_TIMES = 4.0

# The bound on the probability of a target that a weighted ensemble never reached, although one of
# its progress coordinates led there.
# Calibrated: benchmarks/rare.py; a hundred times the least probability at which bins are made.
UNREACHED_TARGET_BOUND = 1e-6

# The fraction of the tolerance that `association_rate` leaves to walkers arriving unevenly on its
# two spheres. The unevenness that remains is added to the bias.
# Calibrated: benchmarks/reactions.py.
UNEVENNESS_FRACTION = 1 / 20
