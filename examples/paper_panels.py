"""The four accuracy-against-cost panels of Adib's paper, with more methods beside its two.

Usage: python paper_panels.py [WALKERS]. The default takes about a minute on two cores.
"""

import sys

import matplotlib.pyplot as plt

import gpu_fpt as fpt

WALKERS = float(sys.argv[1]) if sys.argv[1:] else 600_000
WELL = "(sqrt(3)*(x - 1)**2 + y**2) * (sqrt(3)*(x + 1)**2 + y**2)"
# The problem, its coarsest spacing and time step, and the radii of its spheres.
PANELS = {
    "linear": (fpt.Problem(potential="-x", start=0, absorbing="x >= 1"), 1, 0.5, [None]),
    "harmonic": (
        fpt.Problem(potential="x**2/2", start=0, absorbing="x >= sqrt(6)"),
        6**0.5 / 2,
        0.5,
        [0.8, 0.4, 0.2],
    ),
    "square": (
        fpt.Problem(start=(0.5, 0.5), absorbing="not (0 < x < 1 and 0 < y < 1)"),
        0.5,
        0.08,
        [None],
    ),
    "double well": (
        fpt.Problem(potential=WELL, start=(-1, 0), absorbing="x >= 0.5"),
        0.5,
        0.032,
        [0.5, 0.35, 0.25],
    ),
}

figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
for ax, (name, (problem, spacing, dt, radii)) in zip(axes.flat, PANELS.items(), strict=True):
    methods = [fpt.Langevin(dt / 3**n, scheme="euler", bridge=False) for n in range(4)]
    methods += [fpt.Lattice(spacing / 2**n) for n in range(4 if problem.potential != WELL else 3)]
    methods += [fpt.Langevin(dt / 2**n) for n in range(4 if problem.potential != WELL else 3)]
    methods += [fpt.Spheres(radius) for radius in radii]
    study = fpt.study(problem, methods, walkers=WALKERS, seed=1, progress=False)
    print(study)
    study.plot(ax)
    ax.set(title=name, ylim=(5e-4, 2))
    ax.get_legend().remove()
labels = ["Euler (the paper's)", "Lattice (the paper's)", "Heun with bridge", "Spheres"]
figure.legend(ax.get_legend_handles_labels()[0], labels, loc="outside upper center", ncols=4)
figure.savefig("paper_panels.png", dpi=100)
