"""Seven Lennard-Jones discs rearrange: how long until the middle one is no longer in the middle?"""

import numpy as np

import gpu_fpt as fpt

angles = np.arange(6) * np.pi / 3
hexagon = np.vstack([(0, 0), 1.118 * np.c_[np.cos(angles), np.sin(angles)]])

problem = fpt.Problem(
    potential=fpt.Particles(7, dimension=2, pairs="4*eps*(r**-12 - r**-6)"),
    parameters={"eps": 5},  # in kT
    start=hexagon,
    absorbing=" or ".join(f"distance(0, {i}) >= 1.9" for i in range(1, 7)),
)
depths = np.linspace(3, 5.5, 6)
curve = fpt.sweep(problem, fpt.Langevin(dt=2e-4), over={"eps": depths}, walkers=500, seed=1)
print(curve)
print(f"the barrier is about {np.polyfit(depths[3:], np.log(curve.mfpt[3:]), 1)[0]:.1f} eps")

figure = curve.plot()
figure.axes[0].set(yscale="log", title="Rearrangement of seven discs, in units of σ²/D")
figure.savefig("cluster.png", dpi=110)
