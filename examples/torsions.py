"""Which of two basins is reached first, on a periodic surface in PLUMED's format."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpu_fpt as fpt

surface = fpt.read_profile(Path(__file__).with_name("data") / "torsions_fes.dat")
problem = fpt.Problem(
    potential=surface,  # the header gives the names phi and psi, and their periods
    kT=fpt.thermal_energy(300, "kJ/mol"),
    diffusion=0.1,  # rad²/ps
    start=(-1.3, -0.7),
    absorbing={
        "extended": "(phi + 2)**2 + (psi - pi)**2 <= 0.5**2",  # lies across the seam
        "left-handed": "(phi - 1.1)**2 + (psi - 0.8)**2 <= 0.5**2",
    },
)
result = fpt.simulate(problem, fpt.Langevin(dt=0.1), walkers=10_000, seed=1, keep_exits=True)
exact = fpt.solve(problem, rtol=1e-3)
print(result, exact, f"mean times by target: {result.mfpt_by_target}", sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
closed = [np.append(axis, np.pi) for axis in surface.axes]
shading = left.contourf(*closed, np.pad(surface.values, (0, 1), "wrap").T, 12, cmap="Greys")
figure.colorbar(shading, label="free energy / kJ/mol")
for number, name in enumerate(problem.targets):
    exits = result.exits[result.outcomes == number][:300]
    left.plot(*exits.T, ".", markersize=3, label=f"{name}: {result.splitting[name]:.0%}")
left.plot(*problem.start, "r*", label="start")
left.legend(loc="lower right")
figure.colorbar(right.pcolormesh(*exact.axes, exact.field.T), label="mean time / ps")
for ax in (left, right):
    ax.set(xlabel="phi", ylabel="psi", xlim=(-np.pi, np.pi), ylim=(-np.pi, np.pi))
figure.savefig("torsions.png", dpi=110)
