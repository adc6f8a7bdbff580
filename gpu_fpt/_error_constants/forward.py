"""The constants behind the error that `solve` states for a 1-D problem that depends on time.

`benchmarks/equations.py pyddm` measures the true error of that solver on one problem, and
`benchmarks/trust.py solve` compares it with known answers.
"""

# Of rtol: how much of a moment may be due to a cut-off, and how much to the time after the last
# step. Calibrated: benchmarks/equations.py pyddm.
FORWARD_TRUNCATION = 1 / 30
# The multiple of the forecast for the time after the last step that counts as error. The forecast
# already errs on the long side. Calibrated: benchmarks/trust.py solve.
FORECAST_SAFETY = 3
# Of rtol: the survival probability below which the time integration may stop. Derived: it is
# also the error of a splitting probability, which the walkers still out can change by no more.
FORWARD_SURVIVAL = FORWARD_TRUNCATION / 10
# A survival probability that counts as zero. Derived: it is e to the minus 600, the chance of
# crossing a barrier that counts as a wall.
EXTINCT = 1e-260
# The effect of a cut-off is taken to be at most that of moving it in to this fraction of its
# distance from the start. Calibrated: benchmarks/trust.py solve.
NEARER_CUT_OFF = 0.7
# If more of the walkers than this were in cells that the drift dominates, a part of the error is of
# first order. Calibrated: benchmarks/trust.py solve.
MOST_UPWINDED = 0.01
# How much better an extrapolation is then taken to be than the previous one. Derived: their
# distance equals the first-order error of the later one, and this doubles it.
FIRST_ORDER_RATIO = 0.5
# Of rtol: the least error that is stated, since those of the cells and of the steps can cancel in
# the distance between two extrapolations. Calibrated: benchmarks/trust.py solve.
LEAST_FORWARD_ERROR = 1 / 30
# The safety factor on the errors of the moments and the splitting. That of the steps falls only
# five times a level, and not as the extrapolation assumes. Calibrated: benchmarks/trust.py solve.
MOMENT_SAFETY = 2
# From each rtol up, the first level has half as many cells again. It keeps its steps, as the
# density could not be interpolated between fewer. Calibrated: benchmarks/equations.py loose,
# and the problems with t of benchmarks/trust.py paired, at these two tolerances.
LOOSE_RTOLS = (1e-3, 1e-2)
# Of rtol, and at most: the fraction of the walkers that may arrive in a block whose steps do not
# follow the rise of the outflow. Calibrated: benchmarks/equations.py loose.
FAINT_ARRIVALS, MOST_FAINT_ARRIVALS = 1 / 10, 1e-3
