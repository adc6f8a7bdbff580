"""Crossing a membrane, from a file of the free energy and a file of D(z). Units: nm and ns."""

from pathlib import Path

import matplotlib.pyplot as plt

import gpu_fpt as fpt

data = Path(__file__).with_name("data")
pmf = fpt.read_profile(data / "membrane_pmf.dat")
diffusion = fpt.read_profile(data / "membrane_diffusion.dat", scale=1e5)  # cm²/s to nm²/ns

problem = fpt.Problem(
    potential=pmf,
    kT=fpt.thermal_energy(303, "kJ/mol"),
    diffusion=diffusion,
    start=-2.5,
    absorbing="z >= 2.5",  # the file names the axis; the table's other end reflects
)
exact = fpt.solve(problem)
result = fpt.simulate(problem, fpt.Lattice(spacing=0.125), walkers=4000, seed=1)
print(exact, result, sep="\n")

figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
axes[0, 0].plot(pmf.axes[0], pmf.values)
axes[0, 0].set(xlabel="z / nm", ylabel="free energy / kJ/mol")
axes[0, 1].plot(exact.axes[0], exact.field)
axes[0, 1].set(xlabel="starting z / nm", ylabel="mean time to cross / ns")
result.plot(axes[1])
figure.savefig("membrane.png", dpi=110)
