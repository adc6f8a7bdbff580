"""Writes a `Space` as the arguments of a `Problem`, after a linear map and in any units."""

from typing import NamedTuple

import numpy as np
import sympy
from sympy.printing.str import StrPrinter

import gpu_fpt as fpt
from generated.line import VARIED, ZERO, S, T, Where, function_of, require

TABLE_RTOL = 1e-6  # for the difference between a formula and the cubic through its table


class Units(NamedTuple):
    """The problem's coordinates are `origin + matrix @ axes`."""

    matrix: np.ndarray
    origin: np.ndarray
    time: float
    kT: float


class _Printer(StrPrinter):
    def __init__(self, names):
        super().__init__()
        self.names = names

    def _print_Symbol(self, symbol):
        return self.names.get(symbol, symbol.name)

    def _print_Float(self, number):
        return repr(float(number))

    def _print_Abs(self, node):
        return f"abs({self._print(node.args[0])})"

    def _print_Where(self, node):
        level, a, b = map(self._print, node.args)
        return f"where({level} < 0, {a}, {b})"


def _chopped(array):
    """Returns the array without what rounding has left in place of its zeros."""
    return np.where(np.abs(array) > 1e-13 * np.abs(array).max(), array, 0.0)


def _dot(numbers, formulas):
    return sum((float(a) * part for a, part in zip(numbers, formulas, strict=True) if a), ZERO)


class Writer:
    """`form` is "potential", "force" or "drift".

    `carriers` may name "particles", "profile" and "untraced". Each takes over one field.
    """

    def __init__(self, space, units, form, carriers):
        self.space, self.units, self.form, self.carriers = space, units, form, carriers
        self.inverse = _chopped(np.linalg.inv(units.matrix))
        self.dimension = len(space.axes)
        self.particles = None
        self.names = [f"x{i}" for i in range(self.dimension)]
        if "particles" in carriers:
            is_bond = self.dimension > 1 and self.inverse[0, 0] == -self.inverse[0, 1]
            require(is_bond or self.dimension <= 3)
            self.particles = (self.dimension, 1) if is_bond else (1, self.dimension)
            self.names = self.names if is_bond else ["x0", "y0", "z0"][: self.dimension]

    def _symbols(self, names):
        """Returns the text of each axis and of the time, in the problem's own variables."""
        shifted = [
            f"({name} - {shift!r})".replace("- -", "+ ") if shift else name
            for name, shift in zip(names, self.units.origin.tolist(), strict=True)
        ]
        texts = {T: "t" if self.units.time == 1 else f"(t/{self.units.time!r})"}
        for axis, row in zip(self.space.axes, self.inverse.tolist(), strict=True):
            terms = [f"{a!r}*{x}".removeprefix("1.0*") for a, x in zip(row, shifted, strict=True)]
            texts[axis] = f"({' + '.join(term for term, a in zip(terms, row, strict=True) if a)})"
        return texts

    def text(self, formula, symbols=None):
        formula = sympy.sympify(formula)
        if formula.is_number:
            return float(formula)
        return _Printer(symbols or self._symbols(self.names)).doprint(formula)

    def _condition(self, condition):
        return condition[0].format(*map(self.text, condition[1:]))

    def _diffusion(self):
        """Returns D as one formula, as one an axis, or as a matrix."""
        distinct, matrix = list(dict.fromkeys(self.space.diffusion)), self.units.matrix
        groups = [matrix[:, [own == part for own in self.space.diffusion]] for part in distinct]
        tensors = np.array([_chopped(group @ group.T) for group in groups]) / self.units.time
        tensors = np.vectorize(lambda number: float(f"{number:.13g}"))(tensors)
        axes = range(self.dimension)
        rows = [[_dot(tensors[:, i, j], distinct) for j in axes] for i in axes]
        if any(rows[i][j] != 0 for i in axes for j in range(i)):
            return rows
        diagonal = [rows[i][i] for i in axes]
        return diagonal if len(set(diagonal)) > 1 else diagonal[0]

    def _noise(self, diffusion):
        if not isinstance(diffusion, list):
            return sympy.sqrt(2 * diffusion)
        if not isinstance(diffusion[0], list):
            return [sympy.sqrt(2 * part) for part in diffusion]
        roots = [sympy.sqrt(2 * part / self.units.time) for part in self.space.diffusion]
        return [[a * b for a, b in zip(row, roots, strict=True)] for row in self.units.matrix]

    def _motion(self):
        """Returns the formulas of the motion by argument, still in the axes of the space."""
        space, units, diffusion = self.space, self.units, self._diffusion()
        parts = list(zip(space.axes, space.diffusion, space.push, strict=True))
        if self.form == "drift":
            drift = [push - d * space.energy.diff(u) + d.diff(u) for u, d, push in parts]
            drift = [_dot(row / units.time, drift) for row in units.matrix]
            return {"drift": drift, "noise": self._noise(diffusion)}
        if self.form == "force":
            force = [push / d - space.energy.diff(u) for u, d, push in parts]
            force = [_dot(row * units.kT, force) for row in self.inverse.T]
            return {"force": force, "diffusion": diffusion}
        require(not any(space.push))
        return {"potential": units.kT * space.energy, "diffusion": diffusion}

    def _as_particles(self, energy):
        count, dimension = self.particles
        require(not self.space.periods)
        if count == 1:
            external = self.text(energy, self._symbols("xyz"[:dimension]))
            return fpt.Particles(1, dimension=dimension, external=external)
        require(energy.free_symbols <= {S, T, VARIED} and self.space.line.low_end != "open")
        slope, origin = float(self.inverse[0, 0]), self.units.origin
        bond = {S: f"({slope!r}*(r - {float(origin[0] - origin[1])!r}))"}
        bonds = {str(self.text(energy, self._symbols(self.names) | bond)): [(0, 1)]}
        return fpt.Particles(count, dimension=1, bonds=bonds)

    def _as_profile(self, formula):
        """Tabulates a formula of the line's coordinate, which must lie along an axis."""
        space, line, (own, *others) = self.space, self.space.line, np.flatnonzero(self.inverse[0])
        require(not others and self.dimension <= 3 and space.coordinate == S)
        require(not line.low.has(T))
        if line.period:
            along = np.linspace(*space.periods[0], 2001)
            require(abs(formula.subs(S, along[0]) / formula.subs(S, along[-1]) - 1) < 1e-9)
        else:
            low = float(line.low) - 0.1 * (line.low_end == "near")
            along = np.linspace(low, float(line.high.subs({T: 0, VARIED: 1})) + 0.1, 1501)
        scales, periods = np.abs(self.units.matrix).max(axis=1), self._periods()
        grids = [
            np.linspace(*periods.get(name, (shift - 8 * scale, shift + 8 * scale)), 5)
            for name, shift, scale in zip(self.names, self.units.origin, scales, strict=True)
        ]
        grids[own] = self.units.origin[own] + along / self.inverse[0, own]
        values = function_of([S], formula)(along)
        values = values.reshape([-1 if axis == own else 1 for axis in range(self.dimension)])
        return fpt.Profile(grids, np.broadcast_to(values, [len(grid) for grid in grids]))

    def _as_untraced(self, formula):
        function = function_of(self.space.axes, formula)

        def untraced(*point):
            point = np.array(np.broadcast_arrays(*point), dtype=float)
            return function(*np.tensordot(self.inverse, (point.T - self.units.origin).T, 1))

        return untraced

    def _carry(self, motion, carrier):
        """Replaces the first field that the carrier can stand for."""
        for name, given in motion.items():
            is_list = isinstance(given, list)
            for number, formula in enumerate(given if is_list else [given]):
                if not isinstance(formula, sympy.Expr) or formula.has(T, VARIED):
                    continue
                if carrier == "untraced" and formula.free_symbols:
                    carried = self._as_untraced(formula)
                elif (
                    carrier == "profile"
                    and name in ("potential", "diffusion")
                    and formula.free_symbols == {S}
                    and not formula.has(Where)
                ):
                    carried = self._as_profile(formula)
                else:
                    continue
                motion[name] = (
                    [*given[:number], carried, *given[number + 1 :]] if is_list else carried
                )
                return
        require(False)

    def _periods(self):
        periods = {}
        for axis, ends in self.space.periods.items():
            own, *others = np.flatnonzero(self.units.matrix[:, axis])
            require(not others)
            ends = self.units.origin[own] + self.units.matrix[own, axis] * np.array(ends)
            periods[self.names[own]] = tuple(sorted(ends.tolist()))
        return periods

    def _written(self, given):
        if isinstance(given, list):
            return [self._written(part) for part in given]
        return self.text(given) if isinstance(given, sympy.Expr) else given

    def _reactivity(self):
        """A reactivity is a speed along the normal, so it stretches as that does."""
        stretch = np.linalg.norm(self.inverse, axis=1)
        require(self.space.coordinate == S or np.ptp(stretch) < 1e-12 * stretch[0])
        gram = _chopped(self.inverse @ self.inverse.T)
        require(self.space.coordinate == S or np.count_nonzero(gram) == self.dimension)
        return self.text(self.space.line.reactivity / float(stretch[0] * self.units.time))

    def arguments(self):
        space, line, units, motion = self.space, self.space.line, self.units, self._motion()
        if self.particles:
            require("potential" in motion)
            motion["potential"] = self._as_particles(motion["potential"])
        for carrier in ("profile", "untraced"):
            if carrier in self.carriers:
                self._carry(motion, carrier)
        starts = units.origin + np.array(space.starts) @ units.matrix.T
        arguments = {name: self._written(given) for name, given in motion.items()} | {
            "kT": None if self.form == "drift" else units.kT,
            "start": (starts if len(starts) > 1 else starts[0]).tolist(),
            "absorbing": {name: self._condition(own) for name, own in space.targets.items()},
            "reflecting": " or ".join(map(self._condition, space.walls)),
            "periodic": self._periods(),
            "reactivity": line.reactivity is not None and {"far": self._reactivity()},
            "killing": self.text(space.killing / units.time),
            "resetting": self.text(line.resetting / units.time),
            "parameters": len(line.values) > 1 and {VARIED.name: list(line.values)},
        }
        return {name: value for name, value in arguments.items() if value}
