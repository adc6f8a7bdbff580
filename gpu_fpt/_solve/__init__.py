"""Solves the backward and Fokker-Planck equations of a problem numerically, with no sampling.

`driver.py` has `solve` and chooses the solver. The solvers are in `backward/` and `forward/`, and
`discretisation/` builds their grids. A new solver is a function that returns an `Answer` with an
`ErrorBudget`, and an entry in `_choose_solver` and `run_solver`.
"""
