"""The constants of `_landscape`, and of the choice of progress coordinates, that bear on an error.

Most of them decide what may be left out of a calculation. Energies are in kT, and "the problem's
length" is `Survey.length`. The calibrated values are round numbers that their benchmark checks
together. None has been shown to be the best.
"""

# A barrier this high counts as a wall. Derived: e^709 is the largest double, so e^600 (about 1e260)
# leaves a factor of 1e47 for the prefactors of a mean time.
IMPASSABLE = 600.0

# Walkers are taken to be rare this far above the way to a target. Calibrated: benchmarks/trust.py.
THERMAL_RANGE = 12.0

# A 1-D domain is cut off where the log of the weight stays this far below its largest value.
# Derived: e^-50 is 2e-22, a millionth of the rounding of a double.
NEGLIGIBLE_LOG_WEIGHT = 50.0

# The quadrature stops this many of the problem's lengths short of a singular end, and continues
# as a power law. Derived: a field that is smooth on that length changes the power by about as much.
SINGULARITY_GAP = 1e-9

# The integral of a power this near to -1 counts as divergent. Derived: it is a thousand times the
# error that SINGULARITY_GAP leaves in a power, so a true -1 is not taken for a finite integral.
DIVERGENCE_MARGIN = 1e-6

# The quadrature's first panels hold at most this second difference of the energy, so that no
# feature of weight lies between their nodes. Calibrated: benchmarks/trust.py.
PANEL_CURVATURE = 0.05

# A panel whose interpolation error stops falling is accepted if that is below this, as the result
# of cancellation inside a formula. Calibrated: benchmarks/trust.py.
CANCELLATION_ERROR = 1e-6

# In 1-D, a place that walkers reach with a lower probability is rare. Rare places matter if they
# add more than RARE_VARIANCE squared means to the variance, and more than NEGLIGIBLE_PART_OF_MEAN
# of the mean. Calibrated: benchmarks/trust.py.
RARE_PROBABILITY, RARE_VARIANCE, NEGLIGIBLE_PART_OF_MEAN = 0.03, 3.0, 1e-7

# Above one dimension, the search for features stops at this fraction of the problem's length.
# Calibrated: benchmarks/trust.py.
SMALLEST_FEATURE = 1e-7

# A field that changes by less than this over a box hides nothing. Calibrated: benchmarks/trust.py.
FAINT_CHANGE = 1e-5

# A box with a larger fourth difference holds detail that its curvature does not show.
# Calibrated: benchmarks/trust.py.
RIPPLE = 2e-3

# Minima with a lower barrier between them count as one well. Calibrated: benchmarks/trust.py.
BASIN_BARRIER = 2.0

# A force has faded if its work over the largest radius tried is less than this.
# Calibrated: benchmarks/reactions.py.
FADED_WORK = 1e-3

# A walker that has fallen this far does not return. Derived: its chance is about e^-25, or 1e-11.
NO_RETURN = 25.0

# A path is dropped if its barrier is this far above that of the lowest path to the same place.
# Derived: with equal prefactors it carries e^-6, or 0.25%, of the flux.
RIVAL_PATH_HEIGHT = 6.0

# The same, above the lowest path to any target. Derived: it carries e^-24, or 4e-11, of the flux.
NEGLIGIBLE_PATH_HEIGHT = 24.0

# A path this far above other states of its bins gets a further progress coordinate. If it stays
# LOST_DEPTH above them, `estimate` warns that it is not sampled. Calibrated: benchmarks/rare.py.
HIDDEN_DEPTH, LOST_DEPTH = 3.0, 7.0
