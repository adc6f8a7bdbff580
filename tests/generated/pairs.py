"""Problems in which features meet: `paired(seed)`.

Each begins as a random `Line`, whose truth comes from its eigenmodes. It then goes through
transformations that keep that truth: a change of the clock, Itô's map, a moving frame, further
axes, a linear map, and other units. The features that are wanted decide which of them are used.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import sympy

from generated import eigenmodes
from generated.line import ONE, VARIED, Incompatible, Line, S, T, Where, require
from generated.space import radial, straight
from generated.verdicts import TRUTH_RTOL, Known
from generated.writing import TABLE_RTOL, Units, Writer
from gpu_fpt._model.capabilities import Feature as F

_ITO_ONLY = [F.NOISE_JUMP, F.DEGENERATE_NOISE]
# The pairs that no `Problem` can have.
CONTRADICTIONS = {
    frozenset(pair): reason
    for firsts, seconds, reason in [
        ([F.PROFILE], [F.MANY_AXES], "a table has three axes at most"),
        ([F.PROFILE, F.PARTICLES, F.JUMP], _ITO_ONLY, "one needs drift and noise, one bars them"),
        ([F.PARTICLES], [F.NO_POTENTIAL], "Particles are a potential"),
        ([F.PARTICLES], [F.PERIODIC], "the coordinates of Particles are never periodic"),
        ([F.UNTRACED], [F.VARIED], "an untraced function gets one value of each parameter"),
    ]
    for pair in itertools.product(firsts, seconds)
}
PAIRS = [pair for pair in itertools.combinations(F, 2) if frozenset(pair) not in CONTRADICTIONS]
np.random.default_rng(0).shuffle(PAIRS)  # so that a few seeds in a row have little in common
# The chance that a feature is added to the pair.
_EXTRAS = {
    F.VARYING_FORCE: 0.6,
    F.NO_POTENTIAL: 0.2,
    F.VARYING_DIFFUSION: 0.2,
    F.TIME: 0.2,
    F.SEVERAL_AXES: 0.1,
    F.REACTIVITY: 0.1,
    F.KILLING: 0.1,
    F.PERIODIC: 0.05,
    F.RESETTING: 0.05,
}
_IMPLIED = {
    F.GATE: F.TIME,
    F.RESETTING_APART: F.RESETTING,
    F.PROFILE: F.VARYING_FORCE,
    F.UNTRACED: F.VARYING_FORCE,
    **dict.fromkeys(
        [F.MANY_AXES, F.UNEVEN_DIFFUSION, F.DEGENERATE_NOISE, F.CORRELATED], F.SEVERAL_AXES
    ),
}
_CARRIERS = {F.PARTICLES: "particles", F.PROFILE: "profile", F.UNTRACED: "untraced"}
# Of length, time and energy: reduced, nm and ps and kJ/mol, SI, and metres and days.
_UNITS = [(1.0, 1.0, 1.0), (2.5, 400.0, 2.494), (3e-9, 2e-8, 4.1e-21), (700.0, 86400.0, 1.0)]


class _Draw:
    """One attempt at a problem with the wanted features. Its steps may raise `Incompatible`."""

    def __init__(self, random, pair, extras):
        self.random, self.notes = random, []
        self.wanted = {*pair, *(extra for extra, chance in extras.items() if self.odds(chance))}
        self.wanted |= {_IMPLIED[feature] for feature in self.wanted & _IMPLIED.keys()}
        require(not any(pair <= self.wanted for pair in CONTRADICTIONS))
        self.clock, self.side, self.tail = T, None, math.inf
        self.dimension = 1
        if self.wants(F.MANY_AXES):
            self.dimension = int(random.integers(4, 7))
        elif self.wants(F.SEVERAL_AXES):
            self.dimension = 2 + ({F.DEGENERATE_NOISE, F.CORRELATED} <= self.wanted)
        self.form = "potential"
        if self.wants(*_ITO_ONLY):
            self.form = "drift"
        elif self.wants(F.NO_POTENTIAL):
            self.form = "force" if self.wants(F.JUMP, F.PROFILE) or self.odds(0.4) else "drift"

    def wants(self, *features):
        return not self.wanted.isdisjoint(features)

    def odds(self, chance):
        return self.random.random() < chance

    def number(self, low, high):
        return round(float(self.random.uniform(low, high)), 3)

    def choose(self, *options):
        """Draws one of the options, and notes it in the label."""
        self.notes.append(options[self.random.integers(len(options))])
        return self.notes[-1]

    def ends(self):
        """Returns a line with its ends and its starts."""
        is_ring = self.wants(F.PERIODIC) and (self.dimension == 1 or self.odds(0.3))
        period = 1 + self.number(0.3, 0.8) if is_ring else None
        ends = ["wall", "near", "far" if is_ring else "open"]
        must_be_wall = self.wants(F.WALLS) and (self.dimension == 1 or self.odds(0.5))
        low_end = "wall" if must_be_wall else ends[self.random.integers(3)]
        self.notes.append(f"{'ring, ' * is_ring}{low_end} below")
        starts = [self.number(0.1, 0.6)]
        if low_end == "wall" and self.odds(0.4):
            starts = [0.0]
            self.notes.append("start on the wall")
        if self.wants(F.RESETTING_APART) or (not self.wants(F.RESETTING) and self.odds(0.05)):
            starts.append(self.number(0.61, 0.68))
        line = Line(tuple(starts), low_end=low_end, period=period)
        if low_end == "open":
            stiffness = self.number(8, 14)
            low = sympy.Float(round(0.6 - math.sqrt(38 / stiffness), 3))
            line = replace(line, energy=stiffness * (S - 0.6) ** 2, low=low)
        return line

    def patch(self, line):
        """Returns the line with marks, and a level that is -1 mid-patch and 0 at its edges."""
        centre, half = self.number(0.3, 0.65), self.number(0.03, 0.2)
        level = ((S - centre) / half) ** 2 - 1
        if line.period:
            turn = math.pi / line.period
            level = (sympy.sin(turn * (S - centre)) / math.sin(turn * half)) ** 2 - 1
        marks = [centre + half * n for n in (-4, -2.5, -1, 0, 1, 2.5, 4)]
        return replace(line, marks=(*line.marks, *marks)), level

    def wave(self, line):
        turns = 2 * math.pi / line.period if line.period else self.number(3, 8)
        return sympy.cos(turns * S + self.number(0, 6))

    def fields(self, line):
        energy, diffusion = line.energy + self.number(-3, 2) * self.odds(0.7) * S, ONE
        if self.wants(F.VARYING_FORCE):
            energy += self.number(0.2, 1.2) * self.wave(line)
            if self.odds(0.3):
                line, level = self.patch(line)
                energy += self.number(-2, 3) * sympy.exp(-level - 1)
        needs_second_field = len(self.wanted & {*_CARRIERS, F.NO_POTENTIAL}) > 1
        if self.wants(F.VARYING_DIFFUSION) or needs_second_field:
            diffusion = 1 + self.number(0.2, 0.7) * self.wave(line)
        if self.wants(F.JUMP, F.NOISE_JUMP):
            line, level = self.patch(line)
            if not line.period and self.odds(0.6):
                level = S - line.marks[-4]
            height = self.number(0.4, 1.2) * (-1) ** self.odds(0.5)
            factor = Where(level, round(math.exp(height), 3), 1)
            if self.wants(F.NOISE_JUMP):  # Itô's equation has its weight as 1/D
                energy, diffusion = energy + sympy.log(factor), diffusion * factor
            elif self.form == "potential" and self.odds(0.5):
                energy += Where(level, height, 0)
            else:
                diffusion *= factor
        return replace(line, energy=energy, diffusion=diffusion)

    def reactions(self, line):
        if self.wants(F.REACTIVITY):
            line = replace(line, reactivity=sympy.Float(round(10 ** self.number(0, 1.5), 2)))
        if self.wants(F.KILLING):
            rate = self.number(0.5, 6)
            match self.choose("even killing", "smooth killing", "sink", "strip", "linear killing"):
                case "even killing":
                    shape = ONE
                case "smooth killing":
                    shape = 1 + self.wave(line)
                case "linear killing":  # which is negative where no walker can be
                    require(line.low_end != "open" and not line.period)
                    shape = S
                case kind:
                    line, level = self.patch(line)
                    shape = 3 * (sympy.exp(-level - 1) if kind == "sink" else Where(level, 1, 0))
            line = replace(line, killing=rate * shape)
        return replace(line, resetting=sympy.S(self.number(0.5, 5) * self.wants(F.RESETTING)))

    def varied(self, line):
        line = replace(line, values=(1.0, self.number(0.75, 0.85), self.number(0.86, 0.95)))
        match self.choose("varied target", "varied tilt", "varied reactivity"):
            case "varied target":
                return replace(line, high=VARIED)
            case "varied tilt":
                return replace(line, energy=line.energy + 10 * (VARIED - 1) * S)
        require(line.reactivity is not None)
        return replace(line, reactivity=line.reactivity * VARIED**4)

    def slowest_rate(self, line):
        first = eigenmodes.phases(line, line.starts[0], line.values[0], 5)[0]
        return float(first.rates.real.min())

    def gate(self, line):
        time = float(f"{self.number(0.3, 1.5) / self.slowest_rate(line):.3g}")
        kind = self.choose("deadline", "target jumps", "target opens")
        if kind == "deadline":
            return replace(line, deadline=time)
        require(line.reactivity is None)  # a reactive target cannot depend on time
        if kind == "target opens":
            return replace(line, opens=time)
        high = Where(T - time, line.high, self.number(0.69, 0.74))
        return replace(line, high=high, switches=(*line.switches, time))

    def survivors(self, line):
        """A stimulus drives walkers out of a deep well, and ends when few are left in it."""
        require(line.low_end in ("wall", "open") and not line.period and line.killing == 0)
        require(not self.wants(F.VARIED, F.GATE, F.RESETTING))
        depth = self.number(7, 12)
        resting = replace(line, energy=line.energy + depth * S**2)
        stimulus = -round(depth * self.number(2.4, 3.2), 2) * S
        driven = eigenmodes.phases(replace(resting, energy=resting.energy + stimulus), 0.3)
        ages = np.geomspace(0.01, 30, 400)
        rest = eigenmodes.at(driven, ages)["survival"] / self.slowest_rate(resting)
        time = float(f"{ages[np.argmax(rest < 0.1 * 10 ** self.number(-1.5, 1))]:.3g}")
        energy = resting.energy + Where(T - time, 1, 0) * stimulus
        return replace(line, energy=energy, switches=(time,))

    def timed(self, line):
        """Returns the line with what it does in time. A clock or a frame is applied later."""
        rate = self.slowest_rate(line)
        first, second = (float(f"{self.number(*own) / rate:.3g}") for own in [(0.1, 0.5), (0.6, 2)])
        kinds = ["pulse", "killing ends", "periodic clock", "singular clock", "moving frame"]
        match self.choose(*kinds, *["survivors", "power law"] * 2):
            case "survivors":
                return self.survivors(line)
            case "pulse":
                height = Where(T - first, 0, Where(T - second, self.number(-6, 4), 0))
                return replace(line, energy=line.energy + height * S, switches=(first, second))
            case "killing ends":
                require(line.killing != 0)
                killing = line.killing * Where(T - second, 2, 0)
                return replace(line, killing=killing, switches=(second,))
            case "periodic clock":
                require(rate > 1.5)  # so that the truth's quadrature resolves every period
                turns = self.number(5, 25)
                self.clock = T + self.number(0.3, 0.9) * sympy.sin(turns * T) / turns
            case "singular clock":
                self.clock = sympy.sqrt(second * T)
            case "power law":
                self.tail = round(1.3 * 4 ** self.number(0, 1), 2)  # survival falls as t**-tail
                require(not self.wants(F.VARIED, F.GATE))
                self.scale = float(f"{self.tail / rate:.3g}")
                self.clock = self.scale * sympy.log(1 + T / self.scale)
        return line

    def transformed(self, line):
        """Returns the line on its clock, and in another coordinate."""
        if self.clock != T:
            line = line.with_clock(self.clock)
        if self.wants(F.VARYING_DIFFUSION) and not line.period and self.odds(0.3):
            self.notes.append("Itô's map")
            require(line.low_end != "open")
            bend = self.number(0.5, 1.5)
            line = line.mapped((sympy.exp(bend * S) - 1) / bend, sympy.log(1 + bend * S) / bend)
        if "moving frame" in self.notes:
            speed = self.number(-3, 3)
            shift = speed * T if self.odds(0.5) else 0.1 * speed * sympy.sin(self.number(5, 20) * T)
            line = line.mapped(S + shift, S - shift)
        elif "power law" in self.notes and self.form != "potential" and self.odds(0.6):
            self.notes.append("widening frame")  # in which D no longer fades
            width = sympy.sqrt(1 + T / self.scale)
            line = line.mapped(S * width, S / width)
        return line

    def add_axis(self, space):
        """Adds an axis that does not act on the line."""
        is_last = len(space.axes) == self.dimension - 1
        diffusion = space.diffusion[0]
        if self.wants(F.UNEVEN_DIFFUSION):
            diffusion = self.number(0.1, 0.25) if self.odds(0.5) else self.number(2, 4) * diffusion
        lacks_period = self.wants(F.PERIODIC) and not space.periods
        if is_last and self.wants(F.DEGENERATE_NOISE):
            axis = space.add_axis(self.number(-0.3, 0.3), 0)
            space.push[-1] = self.number(1, 8) * (sympy.sin(S) - axis)
            if space.line.period or lacks_period:
                space.push[-1] = self.number(1, 3) + self.wave(space.line)
            if lacks_period:
                space.periods[self.dimension - 1] = (-0.5, 0.5)
            return
        is_flat = self.wants(F.PROFILE, F.PARTICLES)
        if lacks_period and is_last:
            axis = space.add_axis(self.number(-0.3, 0.3), diffusion)
            space.periods[self.dimension - 1] = (-0.5, 0.5)
            if not (is_flat or self.wants(F.CORRELATED)):
                space.energy += self.number(0, 1.5) * sympy.cos(2 * math.pi * axis)
            return
        half = self.number(0.3, 0.8)
        lacks_wall = self.wants(F.WALLS) and not space.walls
        kinds = ["channel"] + ["trough"] * 2 * (not is_flat) + ["side targets"] * is_last
        match "channel" if lacks_wall else self.choose(*kinds):
            case "channel":
                start = half if self.odds(0.2) else self.number(-0.25, 0.25)
                space.walls.append(("abs({}) >= {}", space.add_axis(start, diffusion), half))
            case "trough":
                axis = space.add_axis(self.number(-0.3, 0.3), diffusion)
                space.energy += self.number(3, 15) * axis**2
            case "side targets":
                own = diffusion / self.clock.diff(T)
                require(own.is_number and self.tail == math.inf and "survivors" not in self.notes)
                require(not {F.RESETTING, F.TIME} <= self.wanted)
                start = self.number(-0.25, 0.25)
                space.targets["side"] = "abs({}) >= {}", space.add_axis(start, diffusion), 2 * half
                ends = {"low": sympy.Float(-2 * half), "high": sympy.Float(2 * half)}
                self.side = Line((start,), diffusion=own, low_end="near", **ends)

    def lifted(self, line):
        is_general = self.wants(F.GENERAL_TARGET)
        self.is_radial = self.dimension > 1 and self.odds(0.5 if is_general else 0.15)
        if self.is_radial:
            require(not self.wants(F.PERIODIC, F.DEGENERATE_NOISE))
            require(line.low_end == "wall" or not self.wants(F.WALLS))
            self.notes.append("radial")
            space = radial(line, self.dimension)
            space.add_boundaries(is_general and not self.wants(F.UNEVEN_DIFFUSION, F.CORRELATED))
            return space
        space = straight(line)
        space.add_boundaries(is_general)
        if line.period:
            seam = self.number(-0.9, 0.9)
            space.periods[0] = (seam, seam + line.period)
        while len(space.axes) < self.dimension:
            self.add_axis(space)
        require(space.walls or not self.wants(F.WALLS))
        return space

    def linear_map(self, space):
        """Returns a matrix that leaves periodic axes, and one without noise, as axes."""
        matrix = np.eye(self.dimension)
        if self.dimension == 1:
            return matrix * (-1) ** self.odds(0.3)
        if self.wants(F.PARTICLES) and not self.is_radial and self.odds(0.6):
            self.notes.append("bond")
            half = math.sqrt(0.5)
            matrix[:2, :2] = [[half, half], [-half, half]]
            require(not self.wants(F.UNEVEN_DIFFUSION) or self.dimension > 2)
            if self.wants(F.CORRELATED):
                matrix[:2, 1] *= 2
            return matrix
        if self.is_radial and self.wants(F.UNEVEN_DIFFUSION):
            matrix[1, 1] = self.number(1.3, 2)
        if self.wants(F.CORRELATED):
            require(not space.line.period)
            matrix[1, 0] = self.number(0.4, 0.9) * (-1) ** self.odds(0.5)
        if self.wants(F.DEGENERATE_NOISE):
            matrix[0, -1] = self.number(-0.8, 0.8) * (not space.periods and self.odds(0.6))
        elif not (space.periods or self.wants(F.PROFILE)) and self.odds(0.35):
            require(len(set(space.diffusion)) == 1 or self.wants(F.CORRELATED))
            require(not self.wants(F.UNEVEN_DIFFUSION) or self.wants(F.CORRELATED))
            self.notes.append("rotated")
            matrix = np.linalg.qr(self.random.normal(size=matrix.shape))[0] @ matrix
        return matrix[self.random.permutation(self.dimension)]

    def units(self, space):
        length, time, kT = _UNITS[self.random.choice(len(_UNITS), p=[0.4, 0.2, 0.25, 0.15])]
        matrix = length * self.linear_map(space)
        reach = self.random.choice([0, 3, 100], p=[0.5, 0.35, 0.15])
        origin = [float(f"{length * reach * self.number(-1, 1):.3g}") for _ in matrix]
        if "bond" in self.notes:
            origin[0] = origin[1] + 2 * length  # so that the particles never pass each other
        self.notes.append(f"length {length:g}")
        return Units(matrix, np.array(origin), time, kT)

    def known(self, title):
        line = self.reactions(self.fields(self.ends()))
        if self.wants(F.VARIED):
            line = self.varied(line)
        if self.wants(F.TIME) and (not self.wants(F.GATE) or self.odds(0.3)):
            line = self.timed(line)
        if self.wants(F.GATE):
            line = self.gate(line)
        space = self.lifted(self.transformed(line))
        units = self.units(space)
        carriers = [name for feature, name in _CARRIERS.items() if self.wants(feature)]
        arguments = Writer(space, units, self.form, carriers).arguments()

        rough, fine = (eigenmodes.truth(line, self.clock, self.side, order) for order in (8, 11))
        mean, square, near, killed = fine.tolist()
        require(mean < 5)  # so that it is cheap to sample
        splitting = {"near": near, "killed": killed}
        if not {"side", "late"} & space.targets.keys():
            splitting["far"] = 1 - near - killed
        splitting = {name: chance for name, chance in splitting.items() if 1e-4 < chance < 1 - 1e-9}
        has_std = self.tail > 2.5
        differences = np.abs(fine - rough) / np.maximum(fine, 1e-4)
        rtol = max(TRUTH_RTOL, TABLE_RTOL * self.wants(F.PROFILE))
        return Known(
            ", ".join([f"{self.dimension}-D {title}", self.form, *self.notes]),
            arguments,
            mean * units.time,
            math.sqrt(square - mean**2) * units.time if has_std else None,
            splitting,
            rtol + 3 * float(differences[[0, int(has_std), 2, 3]].max()),
            units.time * min(mean, 0.2) / (5000 if self.wants(F.NOISE_JUMP, F.GATE) else 1000),
        )


def paired(seed, extras=_EXTRAS):
    """Returns a problem with the pair of features `PAIRS[seed % len(PAIRS)]`, and a few others.

    `extras` gives the chance of each other feature.
    """
    random, pair = np.random.default_rng([2, seed]), PAIRS[seed % len(PAIRS)]
    for _ in range(1000):
        try:
            return _Draw(random, pair, extras).known(" + ".join(feature.name for feature in pair))
        except Incompatible:
            continue
    raise AssertionError(f"no problem can be made with {pair}")
