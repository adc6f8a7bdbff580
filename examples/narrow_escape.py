"""Escape from a disc through a window in its wall, against the exact answer."""

import matplotlib.pyplot as plt
import numpy as np

import gpu_fpt as fpt

disc = fpt.Problem(
    start=(0, 0),
    reflecting="x**2 + y**2 >= 1",
    absorbing="x**2 + y**2 >= 1 and x >= cos(w)",  # where both hold, the target wins
    parameters={"w": 0.5},  # half the window's angle
)
windows = np.array([0.2, 0.4, 0.8, 1.6])
figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")

# The window's edges make the bias fall only as the square root of dt, so compare two steps.
for dt, marker in [(1e-2, "s"), (1e-3, "o")]:
    problems = [disc.replace(parameters={"w": w}) for w in windows]
    results = [fpt.simulate(p, fpt.Langevin(dt), walkers=10_000, seed=1) for p in problems]
    means, errors = np.array([(result.mfpt, 2 * result.stderr) for result in results]).T
    ax.errorbar(windows, means, errors, fmt=marker, label=f"dt = {dt:g}")
    print(f"dt = {dt:g}:", means.round(3))

w = np.geomspace(0.15, 2, 100)
ax.semilogx(w, 1 / 4 - np.log(np.sin(w / 2)), "k-", linewidth=1, label="1/4 − ln sin(w/2)")
ax.set(xlabel="half-angle w of the window", ylabel="mean escape time from the centre")
ax.set_xticks(windows, map(str, windows))
ax.minorticks_off()
ax.legend()
figure.savefig("narrow_escape.png", dpi=110)
