"""Problems that can be written in any units, about any origin, and with their axes in any order."""

import contextlib
from dataclasses import dataclass
from unittest import mock

from hypothesis import strategies as st

from gpu_fpt import Problem
from gpu_fpt._estimate import runner
from gpu_fpt._formulas.evaluator import Evaluator


@dataclass(frozen=True)
class Frame:
    """How a problem is written. Its methods turn reduced quantities into numbers or text."""

    length: float = 1.0
    time: float = 1.0
    energy: float = 1.0
    origin: float = 0.0  # in lengths; each axis is shifted by its own multiple of this
    order: tuple[int, ...] = (0, 1, 2)
    is_backwards: bool = False  # comparisons have their sides swapped, and are scaled
    spelling: int = 0

    def __call__(self, value, length=0, time=0, energy=0):
        return value * self.length**length * self.time**time * self.energy**energy

    def place(self, axis, value):
        return self(value + self.origin * (1, -0.7, 0.4)[axis], 1)

    def x(self, axis, centre=0.0):
        return f"({'abc'[axis]} - {self.place(axis, centre)!r})"

    def either(self, *spellings):
        return spellings[self.spelling % len(spellings)]

    def square(self, axis, centre=0.0):
        name, place, x = "abc"[axis], self.place(axis, centre), self.x(axis, centre)
        return self.either(f"{x}**2", f"{x}*{x}", f"({name}**2 - {2 * place}*{name} + {place**2})")

    def r(self, dimension, centre=0.0):
        axes = [(axis, centre * (axis == 0)) for axis in range(dimension)]
        squares = " + ".join(f"{self.x(*axis)}**2" for axis in axes)
        parts = ", ".join(self.x(*axis) for axis in axes)
        return self.either(f"sqrt({squares})", f"hypot({parts})", f"(({squares})**0.5)")

    def below(self, small, large):
        if self.is_backwards:
            return f"{self.energy * 3}*({large}) >= {self.energy * 3}*({small})"
        return f"{small} <= {large}"

    def ball(self, dimension, radius, centre=0.0, inside=True):
        r, size = self.r(dimension, centre), self(radius, 1)
        squares = " + ".join(self.square(axis, centre * (axis == 0)) for axis in range(dimension))
        sides = self.either((r, size), (f"{size}/({r})", 1), (squares, size**2), (f"{r}/{size}", 1))
        return self.below(*(sides if inside == (self.spelling % 4 != 1) else sides[::-1]))

    def step(self, u):
        """Returns a function that rises from 0 to 1."""
        return self.either(
            f"(1 + tanh(({u})/2))/2",
            f"1/(1 + exp(-({u})))",
            f"exp({u})/(1 + exp({u}))",
            f"(1 + sinh(({u})/2)/cosh(({u})/2))/2",
        )

    def bump(self, u):
        return self.either(
            f"(1 - tanh({u})**2)",
            f"1/cosh({u})**2",
            f"4/(exp({u}) + exp(-({u})))**2",
            f"4*exp(2*({u}))/(1 + exp(2*({u})))**2",
        )

    def ramp(self, u):
        return self.either(
            f"log(1 + exp({u}))",
            f"log1p(exp({u}))",
            f"({u} + log(1 + exp(-({u}))))",
            f"(({u})/2 + log(2*cosh(({u})/2)))",
        )

    def problem(self, start, **arguments):
        """Returns the problem. A list among the arguments has an entry for each axis."""
        axes = [axis for axis in self.order if axis < len(start)]
        if "drift" not in arguments:
            arguments = {"kT": self.energy, "diffusion": self(1, 2, -1)} | arguments
        for name, value in arguments.items():
            if isinstance(value, list):
                arguments[name] = [value[axis] for axis in axes]
        return Problem(
            coordinates=["abc"[axis] for axis in axes],
            start=[self.place(axis, start[axis]) for axis in axes],
            **arguments,
        )


REDUCED = Frame()
SI = Frame(1e-9, 1e-9, 4.1e-21)
UNITS = [(1e-9, 1e-9, 4.1e-21), (0.34, 57.8, 2.494), (2.5e-6, 13.0, 4.1e-21), (7e3, 4e-5, 1e6)]
FRAMES = st.builds(
    lambda units, *rest: Frame(*units, *rest),
    st.sampled_from(UNITS),
    st.sampled_from([0.0, 3.7, -60.0, 1000.0]),
    st.permutations([0, 1, 2]).map(tuple),
    st.booleans(),
    st.integers(0, 11),
)


def membrane(f):
    thin = f.bump(f"{f.x(0, 0.4)}/{f(0.004, 1)}")
    wall = f.ramp(f"-{f.x(0, -0.5)}/{f(0.02, 1)}")
    return f.problem(
        [0], potential=f"{f.energy}*(4*{thin} + {wall})", absorbing=f.below(f(1, 1), f.x(0))
    )


def two_phases(f):
    slow = f.step(f"{f.x(0, 0.5)}/{f(0.01, 1)}")
    return f.problem(
        [0.2],
        diffusion=f"{f(1, 2, -1)}*(1 - 0.9*{slow})",
        reflecting=f.below(f.x(0), 0),
        absorbing=f.below(f(1, 1), f.x(0)),
        reactivity=f(2, 1, -1),
        killing=f"{f(1, 0, -1)}*{slow}",
    )


def morse(f):
    fall = f"exp(-{f.x(0)}/{f(0.3, 1)})"
    well = f.either(f"(1 - {fall})**2", f"({fall}**2 - 2*{fall})", f"{fall}*({fall} - 2)")
    return f.problem([0], potential=f"{f(4, energy=1)}*{well}", absorbing=f.below(f(1, 1), f.x(0)))


def stimulus(f):
    on = f.step(f"(t - {f(0.5, 0, 1)})/{f(0.002, 0, 1)}")
    return f.problem(
        [0],
        drift=[f"-{f.x(0)}/{f.time} + {f(2, 1, -1)}*{on}"],
        noise=f(0.7, 1, -0.5),
        absorbing=f.below(f(1, 1), f.x(0)),
    )


def resetting(f):
    return f.problem([0], resetting=f(2, 0, -1), absorbing=f.below(f(1, 1), f.x(0)))


def rotor(f):
    return f.problem(
        [0.5],
        potential=f"{f(2, energy=1)}*cos({f.x(0)}/{f(1, 1)}*2*pi)",
        periodic={"a": (f.place(0, 0), f.place(0, 1))},
        absorbing=f"{f.below(f.place(0, 0.05), 'a')} and {f.below('a', f.place(0, 0.15))}",
    )


def window(f):
    rim = f.ball(2, 1, inside=False)
    return f.problem([0, 0], reflecting=rim, absorbing=f"{rim} and {f.below(f(0.98, 1), f.x(0))}")


def mixture(f):
    wells = (f"({f.square(0, c)} + 2*{f.square(1)})/{f(0.2, 2)}" for c in (-0.6, 0.6))
    return f.problem(
        [-0.6, 0],
        potential=f"-{f.energy}*log({' + '.join(f'exp(-{well})' for well in wells)})",
        diffusion=[f(1, 2, -1), f(0.3, 2, -1)],
        absorbing=f.below(f(0.6, 1), f.x(0)),
    )


def cell(f):
    r = f.r(2)
    slow = f.step(f"({r} - {f(0.6, 1)})/{f(0.03, 1)}")
    return f.problem(
        [0.8, 0.1],
        diffusion=f"{f(1, 2, -1)}*(1 - 0.7*{slow})",
        reflecting=f.ball(2, 1, inside=False),
        absorbing=f.ball(2, 0.2),
        reactivity=f(5, 1, -1),
        killing=f(0.3, 0, -1),
    )


def shell(f):
    barrier = f.bump(f"({f.r(2)} - {f(0.6, 1)})/{f(0.01, 1)}")
    return f.problem(
        [0.1, 0], potential=f"{f(3, energy=1)}*{barrier}", absorbing=f.ball(2, 1, inside=False)
    )


def superellipse(f):
    level = f"{f.x(0)}**4 + 2*{f.x(1)}**4"
    return f.problem([0.2, 0.1], absorbing=f.below(f(1, 4), level))


def screened(f):
    r = f.r(3)
    return f.problem(
        [3, 0, 0],
        potential=f"{f(1.4, 1, 0, 1)}*exp(-{r}/{f(1, 1)})/{r}",
        absorbing=f.ball(3, 0.5),
    )


def sticky(f):
    well = f.step(f"({f(3, 1)} - {f.r(3)})/{f(0.5, 1)}")
    return f.problem([9, 0, 0], potential=f"{f(-2, energy=1)}*{well}", absorbing=f.ball(3, 1))


def viscous(f):
    return f.problem(
        [3, 0, 0],
        diffusion=f"{f(1, 2, -1)}*(1 - {f(0.5, 1)}/{f.r(3)})",
        absorbing=f.ball(3, 1),
        reactivity=f(2, 1, -1),
    )


def patch(f):
    ball = f.ball(3, 1)
    return f.problem([3, 0, 0], reflecting=ball, absorbing=f"{ball} and {f.below(0, f.x(2))}")


def charged_box(f):
    sides = [f.below(f"abs({f.x(axis, 0.2 * axis)})", f(0.6, 1)) for axis in range(3)]
    return f.problem(
        [3, 0, 0], potential=f"{f(-1, 1, 0, 1)}/{f.r(3)}", absorbing=" and ".join(sides)
    )


@dataclass
class Cost:
    points: int = 0  # at which NumPy worked out a formula
    steps: int = 0  # of walkers


@contextlib.contextmanager
def counted():
    """Counts the work within a block."""
    cost, evaluate = Cost(), Evaluator.__call__
    sample, run_together = runner.sample, runner.run_together

    def counting_points(self, *inputs):
        values = evaluate(self, *inputs)
        cost.points += values.shape[1]
        return values

    def counting_steps(*arguments, **options):
        result = sample(*arguments, **options)
        cost.steps += result._summary.steps
        return result

    def counting_all_steps(*arguments):
        results = run_together(*arguments)
        cost.steps += sum(result._summary.steps for result in results)
        return results

    with (
        mock.patch.object(runner, "run_together", counting_all_steps),
        mock.patch.object(Evaluator, "__call__", counting_points),
        mock.patch.object(runner, "sample", counting_steps),
    ):
        yield cost
