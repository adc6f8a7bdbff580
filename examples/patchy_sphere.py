"""The rate at which a charged sphere binds a ligand, against the size of its reactive patch."""

import matplotlib.pyplot as plt
import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp

import gpu_fpt as fpt

CHARGE, KAPPA = 2, 10  # the attraction at contact, in kT; the reactivity, in D over the radius
R = "sqrt(x**2 + y**2 + z**2)"
protein = fpt.Problem(
    potential=f"-{CHARGE}*exp(1 - {R})/{R}",  # screened, with a Debye length of one radius
    start=(0, 0, 2),
    reflecting=f"{R} <= 1",
    absorbing=f"{R} <= 1 and z >= cos(angle)",
    reactivity=KAPPA,
    parameters={"angle": 1},
)
angles = [0.3, 0.7, 1.8]
found = [
    fpt.association_rate(protein.replace(parameters={"angle": angle}), rtol=0.1, seed=1)
    for angle in angles
]

# The same by Galerkin's method in Legendre polynomials. Each has a conductance from afar.
orders = np.arange(200)


def inward(r, conductances):
    weight = np.exp(CHARGE * np.exp(1 - r) / r)
    return conductances**2 / (weight * r * r) - orders * (orders + 1) * weight


conductances = solve_ivp(inward, (30, 1), 30.0 * (orders + 1), rtol=1e-7).y[:, -1]


def series(angle):
    nodes, weights = legendre.leggauss(len(orders))
    half = (1 - np.cos(angle)) / 2
    modes = legendre.legvander(1 - half * (1 + nodes), orders[-1])
    patch = KAPPA * np.exp(CHARGE) * half * modes.T @ (weights[:, None] * modes)
    depletion = np.linalg.solve(np.diag(conductances / (orders + 0.5)) + patch, patch[0])
    return 4 * np.pi * conductances[0] * depletion[0]


for angle, answer in zip(angles, found, strict=True):
    print(f"half-angle {angle}: {answer.rate:.3f} ± {answer.error:.3f}; series {series(angle):.3f}")
    assert abs(answer.rate - series(angle)) < 4 / 1.96 * answer.error

figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
fine = np.linspace(0.05, np.pi, 40)
ax.plot(fine, [series(angle) for angle in fine], "k--", linewidth=1, label="series")
ax.errorbar(angles, [a.rate for a in found], [a.error for a in found], fmt="o", label="walkers")
ax.set(xlabel="half-angle of the patch", ylabel="rate constant, in D × radius")
ax.legend()
figure.savefig("patchy_sphere.png", dpi=110)
