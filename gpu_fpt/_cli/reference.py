"""The four problems of Adib's paper, which `check` and `bench` run."""

from gpu_fpt._model.problem import Problem


def paper_problem(name: str) -> Problem:
    potential, start, absorbing = {
        "linear": ("-x", (0,), "x >= 1"),
        "harmonic": ("x**2/2", (0,), "x >= sqrt(6)"),
        "square": ("0", (0.5, 0.5), "not (0 < x < 1 and 0 < y < 1)"),
        "double well": (
            "(sqrt(3)*(x-1)**2 + y**2) * (sqrt(3)*(x+1)**2 + y**2)",
            (-1, 0),
            "x >= 0.5",
        ),
    }[name]
    return Problem(potential=potential, start=start, absorbing=absorbing)
