"""Kramers' turnover: with inertia, the rate of escape first rises with friction and then falls."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad

import gpu_fpt as fpt

H = 6  # the barrier, in kT
problem = fpt.Problem(
    coordinates=["x", "v"],
    drift=["v", f"4*{H}*x*(1 - x**2) - friction*v"],
    noise=[0, "sqrt(2*friction)"],
    parameters={"friction": 1},
    start=(-1, 0),
    absorbing="x >= 0.8",
)
frictions = np.geomspace(0.05, 30, 10)
curve = fpt.sweep(problem, fpt.Langevin(0.01), over={"friction": frictions}, walkers=500, seed=1)


def theory(friction):
    """Mel'nikov and Meshkov's, which is exact for a high barrier."""
    loss = friction * 8 / 3 * H**0.5  # in kT, over one swing at the barrier's energy
    logs = quad(lambda k: np.log1p(-np.exp(-loss * (k * k + 0.25))) / (k * k + 0.25), 0, np.inf)[0]
    slowing = friction / (4 * H**0.5)
    passing = np.exp(logs / np.pi) * (np.hypot(1, slowing) - slowing)
    return (8 * H) ** 0.5 / (2 * np.pi) * np.exp(-H) * passing


ratios = 1 / (curve.mfpt * np.vectorize(theory)(frictions))
print("sampled rates over the theory's:", ratios.round(2))
assert (np.abs(ratios - 1) < 0.3).all()  # the noise is 4%, and the theory is off by 1/H

figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
fine = np.geomspace(0.03, 50, 100)
ax.loglog(fine, np.vectorize(theory)(fine), "k--", linewidth=1, label="Mel'nikov and Meshkov")
ax.errorbar(frictions, 1 / curve.mfpt, curve.stderr / curve.mfpt**2, fmt="o", label="sweep")
ax.set(xlabel="friction", ylabel="rate of escape")
ax.legend()
figure.savefig("turnover.png", dpi=110)
