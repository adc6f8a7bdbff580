// The inner loops of `solve` on a 1-D Markov chain, for a CPU. They hold nothing of any problem, so
// they are compiled once. `_solve/forward/chains/` calls them, and has the same loops in NumPy.
#include "solvers/arithmetic.h"
#include "solvers/implicit.h"
#include "solvers/site_rates.h"
#include "solvers/points.h"
#include "solvers/sdirk.h"
#include "solvers/steady_run.h"
#include "solvers/outlook.h"
