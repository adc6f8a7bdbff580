"""The constants of the weighted ensemble's pilot run and replicas that affect its stated error.

None of these values is derived. The benchmark checks them together, and not one at a time.
"""

# The ratio of the time steps of neighbouring refinement levels.
# Calibrated: the coverage section of benchmarks/rare.py, where every answer uses three levels.
STEP_RATIO = 3

# The pilot run keeps the walkers of a bin that is visited this often in a passage, and it ends
# once no bin loses more than LEAK_FACTOR times that to grid nodes without a bin.
# Calibrated: benchmarks/rare.py, whose cases include intermediate wells and parallel channels.
VISIT_THRESHOLD, LEAK_FACTOR = 3e-3, 10

# While a target is unseen, the pilot run lowers VISIT_THRESHOLD until it is below this.
# Calibrated: benchmarks/rare.py, whose cases include a target that is seldom reached.
LOWEST_VISIT_THRESHOLD = 1e-8

# The replicas do without bins whose importance is a smaller fraction of the largest.
# Calibrated: benchmarks/rare.py, where every pilot run ends by dropping such bins.
NEGLIGIBLE_IMPORTANCE = 1e-4

# The fraction of the mean that may be spent in bins from which no way to a target was sampled.
# Calibrated: benchmarks/rare.py, where every pilot run and every measurement must pass this test.
MOST_UNSAMPLED_TIME = 1e-3

# The same for the model of one replica or half of them, which only steers the warm-up.
# Calibrated: benchmarks/rare.py, where every warm-up reweights its replicas and compares them.
MOST_UNSAMPLED_TIME_IN_PART = 1e-2

# If one replica holds a larger fraction of the weight in the bins that make the noise, the spread
# between replicas understates the error, and none is stated yet.
# Calibrated: the coverage section of benchmarks/rare.py.
MOST_WEIGHT_IN_A_REPLICA = 0.4

# The test for an unfinished warm-up compares this early fraction of the iterations with the rest.
# Any difference beyond DRIFT_SIGMAS standard errors is added to the bias.
# Calibrated: the coverage section of benchmarks/rare.py.
EARLY_FRACTION, DRIFT_SIGMAS = 1 / 3, 2.5

# A difference beyond this many standard errors shows that there is no steady state yet. The
# measurement is then discarded. Derived: Student's t of 16 replicas exceeds it once in 900 times.
UNSTEADY_SIGMAS = 4.0

# Half of the replicas begin with exp(TILT) times the pilot run's weight on the top of the barrier,
# and half with exp(-TILT) times. Calibrated: the friction section of benchmarks/rare.py.
TILT = 1.5

# The two halves' agreement counts only if the log of their ratio has a smaller standard error.
# Derived: DRIFT_SIGMAS times this is a fifth of the gap that they began with.
NOISIEST_GAP = 0.25

# A new refinement level runs for this many relaxation times before it is measured.
# Derived: it starts from the steady state of the next step, and exp(-2) leaves 14% of the
# difference when its measurement begins.
LEVEL_RELAXATION_TIMES = 2.0

# A function is taken for the energy if it changes at under this fraction of the rate of every
# coordinate. Calibrated: the friction section of benchmarks/rare.py.
SLOW_ENERGY_RATE = 0.12

# A first stage that has become a smaller fraction of all the iterations is discarded as warm-up.
# Calibrated: benchmarks/rare.py, whose longer runs outgrow their first stages.
WARM_UP_FRACTION = 0.06
