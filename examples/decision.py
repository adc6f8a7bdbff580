"""Fits the drift and the bound of a decision model to made-up response times."""

import numpy as np
from scipy.optimize import minimize

import gpu_fpt as fpt

model = fpt.Problem(
    drift="v - 0.5*x",
    noise=1,
    start=0,
    absorbing={"right": "x >= bound*exp(-t/2)", "wrong": "x <= -bound*exp(-t/2)"},
    parameters={"v": 1.2, "bound": 1},
)
trials = fpt.simulate(model, fpt.Langevin(0.005), walkers=4000, seed=1)
times = {name: trials.times[trials.outcomes == n] for n, name in enumerate(model.targets)}


def solved(values):
    return fpt.solve(model.replace(parameters={"v": values[0], "bound": values[1]}), rtol=1e-3)


def surprise(values):
    solution = solved(values)
    return -sum(np.log(solution.pdf(own, name) + 1e-12).sum() for name, own in times.items())


fit = minimize(surprise, [0.8, 0.8], method="Nelder-Mead", options={"xatol": 1e-2, "fatol": 0.3})
print(f"v = {fit.x[0]:.3f} and bound = {fit.x[1]:.3f}, after {fit.nfev} solutions")
assert (np.abs(fit.x - [1.2, 1]) < 4 * np.array([0.022, 0.006])).all()  # about their errors

figure = solved(fit.x).plot()
for n, own in enumerate(times.values()):
    counts, edges = np.histogram(own, 40)
    figure.axes[0].stairs(counts / np.diff(edges) / trials.walkers, edges, color=f"C{n}", alpha=0.6)
figure.savefig("decision.png", dpi=110)
