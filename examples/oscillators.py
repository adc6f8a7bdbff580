"""A bistable bead at the end of a chain of 19 oscillators, from a low barrier to one of 30 kT."""

import gpu_fpt as fpt

chain = " + ".join(f"(x{i} - x{i - 1})**2 + 4*x{i}**2" for i in range(1, 20))
problem = fpt.Problem(
    potential=f"h*(x0**2 - 1)**2 + {chain}",
    parameters={"h": 4},
    start=[-1] + [0] * 19,
    absorbing="x0 >= 0.8",
)

plain = fpt.estimate(problem, rtol=0.1, seed=1, rare=False)
weighted = fpt.estimate(problem, rtol=0.2, seed=1, rare=True)
for name, answer in {"plain": plain, "weighted": weighted}.items():
    print(f"h = 4, {name} walkers: {answer.mfpt:.3g} ± {answer.error:.2g}")
assert abs(plain.mfpt - weighted.mfpt) < plain.error + weighted.error

# The chain lowers the barrier by 0.8 kT. Plain walkers would need 1e15 steps each.
high = fpt.estimate(problem.replace(parameters={"h": 31}), rtol=0.2, seed=1)
print(high)
high.plot().savefig("oscillators.png", dpi=110)
