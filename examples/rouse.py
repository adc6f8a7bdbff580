"""End-to-end contact of a Rouse chain of 10 beads: 30 dimensions, from an equilibrium sample."""

import numpy as np

import gpu_fpt as fpt

BEADS, CONTACT = 10, 1.0  # lengths are in bond lengths

bonds = np.random.default_rng(1).normal(scale=3**-0.5, size=(5500, BEADS, 3))
chains = np.cumsum(bonds, axis=1)
starts = chains[np.linalg.norm(chains[:, -1] - chains[:, 0], axis=1) > CONTACT]

problem = fpt.Problem(
    potential=fpt.Particles(BEADS, bonds="3/2*r**2"),
    start=starts,
    absorbing=f"distance(0, {BEADS - 1}) <= a",
    parameters={"a": CONTACT},
)
result = fpt.simulate(problem, fpt.Langevin(dt=0.005), walkers=2 * len(starts), seed=1)
print(result)

figure = result.plot()
figure.suptitle(f"Looping of a Rouse chain of {BEADS} beads, in units of b²/D")
figure.savefig("rouse.png", dpi=110)
