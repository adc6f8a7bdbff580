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
windows = np.array([0.003, 0.03, 0.3, 1.5])
problems = [disc.replace(parameters={"w": w}) for w in windows]
figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")

# Steps of one length miss a small window. Adaptive ones shrink near its edges.
for label, method in [
    ("one step", fpt.Langevin(0.01)),
    ("adaptive steps", fpt.Langevin(0.01, shortest=1e-9)),
]:
    results = [fpt.simulate(p, method, walkers=3000, seed=1) for p in problems]
    means, errors = np.array([(result.mfpt, result.stderr) for result in results]).T
    ax.errorbar(windows, means, 2 * errors, fmt="o", label=label)
    print(f"{label}:", means.round(3))
assert (np.abs(means - 1 / 4 + np.log(np.sin(windows / 2))) < 4 * errors).all()

w = np.geomspace(0.002, 2, 100)
ax.loglog(w, 1 / 4 - np.log(np.sin(w / 2)), "k-", linewidth=1, label="1/4 − ln sin(w/2)")
ax.set(xlabel="half-angle w of the window", ylabel="mean escape time from the centre")
ax.set_xticks(windows, map(str, windows))
ax.tick_params(axis="x", which="minor", bottom=False)
ax.legend()
figure.savefig("narrow_escape.png", dpi=110)
