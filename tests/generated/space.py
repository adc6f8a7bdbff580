"""Lifts a `Line` to several axes, in ways that leave the motion along it as it was."""

import math
from dataclasses import dataclass, field

import sympy

from generated.line import ONE, ZERO, Line, S, T, require


@dataclass
class Space:
    """Each of the `axes` has its own noise. A condition is (template, formulas for its gaps)."""

    line: Line
    coordinate: sympy.Expr  # of the line
    axes: list
    starts: list
    energy: sympy.Expr
    diffusion: list
    push: list
    periods: dict = field(default_factory=dict)  # by the number of the axis
    walls: list = field(default_factory=list)
    targets: dict = field(default_factory=dict)

    @property
    def killing(self):
        return self.line.killing.xreplace({S: self.coordinate})

    def add_axis(self, start, diffusion, push=ZERO):
        self.axes.append(sympy.Symbol(f"U{len(self.axes)}", real=True))
        self.starts = [[*point, start] for point in self.starts]
        self.diffusion.append(sympy.sympify(diffusion))
        self.push.append(push)
        return self.axes[-1]

    def add_boundaries(self, is_general):
        """Writes the ends of the line as conditions. `is_general` disguises the shape of "far"."""
        line, s = self.line, self.coordinate
        low, high = line.low, line.high
        far = ("{} >= {}", s + s**3, high + high**3) if is_general else ("{} >= {}", s, high)
        if line.period:
            back = low + line.period
            end = back if line.low_end == "far" else back - 0.1
            turn = 2 * math.pi / line.period
            far = "{} <= {} <= {}", high, s, end
            if is_general:
                middle, half = (high + end) / 2, (end - high) / 2
                far = "{} >= {}", sympy.cos(turn * (s - middle)), sympy.cos(turn * half)
            near = "{} <= {} <= {}", end, s, back
        else:
            near = "{} <= {}", s, low
        if line.opens:
            self.walls.append(far)
            far = far[0] + " and {} >= {}", *far[1:], T, line.opens
        self.targets["far"] = far
        if line.low_end == "near":
            self.targets["near"] = near
        if line.low_end == "wall":
            self.walls.append(near)
        if line.deadline < math.inf:
            self.targets["late"] = "{} >= {}", T, line.deadline


def straight(line):
    """Returns the line as the first axis, to which others can be added."""
    starts = [[start] for start in line.starts]
    return Space(line, S, [S], starts, line.energy, [line.diffusion], [line.push])


def radial(line, dimension):
    """Returns the line as the radius. The energy makes up for the area of the spheres."""
    require(line.low_end != "open" and not line.period and line.push == 0)
    line = line.mapped(S + 0.5, S - 0.5)
    space = straight(line)
    for _ in range(dimension - 1):
        space.add_axis(0.0, ONE)
    space.coordinate = radius = sympy.sqrt(sum(axis**2 for axis in space.axes))
    space.energy = (line.energy + (dimension - 1) * sympy.log(S)).xreplace({S: radius})
    space.diffusion = [line.diffusion.xreplace({S: radius})] * dimension
    return space
