"""Escape over a barrier against Kramers' rate. One compiled kernel serves the whole sweep."""

import matplotlib.pyplot as plt
import numpy as np

import gpu_fpt as fpt

well = fpt.Problem(potential="h*(x**2 - 1)**2", parameters={"h": 1}, start=-1, absorbing="x >= 1")

heights = np.linspace(1, 20, 39)
exact = np.array([fpt.solve(well.replace(parameters={"h": h})).mfpt for h in heights])

# Sampling costs e^h, so it stops at low barriers.
low = np.array([1, 2, 3, 4, 5])
sampled = [fpt.estimate(well.replace(parameters={"h": h}), rtol=0.02, seed=int(h)) for h in low]
means, errors = np.array([(answer.mfpt, answer.error) for answer in sampled]).T


def kramers(h):
    """2π e^h / sqrt(U''(well) |U''(top)|), with U'' = 8h and -4h."""
    return 2 * np.pi * np.exp(h) / (np.sqrt(32) * h)


print(f"at 20 kT, the mean is {exact[-1] / kramers(20):.4f} times Kramers'")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(heights, exact, label="solve")
left.semilogy(heights, kramers(heights), "k--", linewidth=1, label="Kramers")
left.plot(low, means, "o", label="estimate")
left.set(xlabel="barrier / kT", ylabel="mean first-passage time")
left.legend()
right.plot(heights, exact / kramers(heights))
right.errorbar(low, means / kramers(low), errors / kramers(low), fmt="o")
right.axhline(1, color="black", linestyle="--", linewidth=1)
right.set(xlabel="barrier / kT", ylabel="ratio to Kramers")
figure.savefig("kramers.png", dpi=110)
