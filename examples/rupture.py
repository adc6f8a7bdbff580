"""The forces at which a bond breaks under a ramp, against Dudko, Hummer and Szabo's formula."""

import matplotlib.pyplot as plt
import numpy as np

import gpu_fpt as fpt

G = 15  # the barrier in kT. The unit of length is the distance from the well to its top.
bond = fpt.Problem(
    potential=f"{G}*(1.5*x - 2*x**3) - ramp*t*x",
    parameters={"ramp": 1},
    start=-0.5,
    absorbing="x >= 1.5",
)
forces = np.linspace(0, 1.5 * G, 400, endpoint=False)


def theory(ramp):
    """The fraction of the bonds that still hold at each force."""
    lowered = G * (1 - (1 - forces / (1.5 * G)) ** 1.5)
    return np.exp(-3 * G / np.pi * np.exp(-G) / ramp * np.expm1(lowered))


figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for ramp in (1e-4, 3e-3, 0.1):
    solution = fpt.solve(bond.replace(parameters={"ramp": ramp}))
    miss = np.abs(solution.survival(forces / ramp) - theory(ramp)).max()
    print(f"ramp {ramp:g}: mean force {ramp * solution.mfpt:.3f}; survival within {miss:.3f}")
    assert miss < 0.03  # the formula is for a barrier that stays high
    ax.plot(forces, solution.pdf(forces / ramp) / ramp, label=f"ramp {ramp:g}")
    ax.plot(forces, -np.gradient(theory(ramp), forces), "k--", linewidth=0.8)

pulls = fpt.simulate(
    bond.replace(parameters={"ramp": 0.1}), fpt.Langevin(0.002), walkers=2000, seed=1
)
ax.hist(0.1 * pulls.times, 40, density=True, color="C2", alpha=0.3, label="2,000 pulls")
ax.set(xlabel="force at rupture", ylabel="probability density", xlim=(0, 17))
ax.legend(title="dashed: the formula")
figure.savefig("rupture.png", dpi=110)
