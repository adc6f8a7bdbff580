"""Landscapes with narrow features: `generate`, `reacting` and `smooth`.

Most are a random landscape in one coordinate s, lifted to more dimensions in a way that leaves the
motion of s closed. Their truth is a plain quadrature on a mesh that knows where the features are.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from generated.verdicts import Known


@dataclass
class Landscape:
    """Terms are (text in s, the same as a function). U is their sum, and 1/D their product."""

    energy: list = field(default_factory=list)
    slowness: list = field(default_factory=list)
    marks: list = field(default_factory=list)  # (place, width)
    kinds: list = field(default_factory=list)
    reactions: object = None

    def add(self, random):
        kind = random.choice(["well", "barrier", "layer", "step", "slab", "jump"])
        c, w = round(random.uniform(0.25, 0.93), 5), float(f"{10 ** random.uniform(-5, -1):.3g}")
        if kind in ("well", "barrier"):
            # A narrow one has to be deep or high to matter.
            a = round(random.uniform(0.3, 1) * math.log(4 / w), 3) * (-1 if kind == "well" else 1)
            term = f"{a}*exp(-((S - {c})/{w})**2)", lambda s: a * np.exp(-(((s - c) / w) ** 2))
        elif kind == "layer":
            a = round(random.uniform(0.1, 1) / w, 3)
            term = (
                f"1 + {a}*exp(-((S - {c})/{w})**2)",
                lambda s: 1 + a * np.exp(-(((s - c) / w) ** 2)),
            )
        elif kind == "step":
            a = round(random.uniform(-1.5, 1.5), 3)
            term = f"{a}*tanh((S - {c})/{w})", lambda s: a * np.tanh((s - c) / w)
        elif kind == "slab":
            a = round(1 + random.uniform(0.1, 1) / w, 3)
            term = f"where(abs(S - {c}) < {w}, {a}, 1)", lambda s: np.where(abs(s - c) < w, a, 1)
        else:
            a = round(random.uniform(-2, 2), 3)
            term = f"where(S < {c}, 0, {a})", lambda s: np.where(s < c, 0, a)
        (self.slowness if kind in ("layer", "slab") else self.energy).append(term)
        self.marks.append((c, w))
        self.kinds.append(kind if kind == "jump" else f"{kind} {w:g}")

    def texts(self, s):
        potential = " + ".join(f"({text})" for text, _ in self.energy)
        slowness = "*".join(f"({text})" for text, _ in self.slowness)
        return potential.replace("S", s), f"1/({slowness.replace('S', s)})" if slowness else 1

    def truth(self, low, start, both_absorb, radial_axes):
        """The mean, the standard deviation, and the chance of leaving through s = 1."""
        offsets = np.r_[0, np.arange(0.25, 6, 0.25), 6 * 1.5 ** np.arange(32)]
        marks = np.concatenate(
            [np.linspace(low, 1, 41), [start], low + 0.7 ** np.arange(8, 40)]
            + [c + w * sign * offsets for c, w in self.marks for sign in (-1, 1)]
        )
        marks = np.unique(marks[(marks >= low) & (marks <= 1)])
        coarse, fine = (
            self._midpoints(marks, n, start, both_absorb, radial_axes)
            for n in ((50, 100) if self.reactions else (200, 400))
        )
        mean, second, chance = (4 * fine - coarse) / 3
        return mean, math.sqrt(second - mean**2), chance

    def _midpoints(self, marks, parts, start, both_absorb, radial_axes):
        edges = np.interp(np.arange((len(marks) - 1) * parts + 1) / parts, range(len(marks)), marks)
        s, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        weight = np.exp(-sum(f(s) for _, f in self.energy)) * s ** (radial_axes - 1)
        resistance = widths / weight * math.prod(f(s) for _, f in self.slowness)
        if self.reactions:
            at, last = (
                np.abs(edges - start).argmin(),
                math.exp(-sum(f(1.0) for _, f in self.energy)),
            )
            return self.reactions.truth(edges, at, weight * widths, resistance, both_absorb, last)
        above = np.r_[np.cumsum(resistance[::-1])[::-1], 0]

        def solved(source):
            mass = source * weight * widths
            values = np.r_[np.cumsum(((np.cumsum(mass) - mass / 2) * resistance)[::-1])[::-1], 0]
            return values - values[0] * above / above[0] if both_absorb else values

        mean, at = solved(1), np.abs(edges - start).argmin()
        second = solved(mean[1:] + mean[:-1])
        return np.array([mean[at], second[at], 1 - both_absorb * above[at] / above[0]])


@dataclass
class Reactions:
    """A reactivity at s = 1, killing and resetting, of which a problem has one to three."""

    reactivity: float | None = None
    killing: tuple | None = None
    resetting: float | None = None

    @classmethod
    def drawn(cls, random, landscape):
        kinds = random.permutation(["reactivity", "killing", "resetting"])[: random.integers(1, 4)]
        size = float(f"{10 ** random.uniform(-1, 1.3):.3g}")
        c, w = round(random.uniform(0.25, 0.9), 4), float(f"{10 ** random.uniform(-3.5, -1):.3g}")
        a, shape = round(size / w / 3, 3), random.choice(["even", "slope", "sink", "strip"])
        killing = {
            "even": (f"{size}", lambda s: size + 0 * s),
            "slope": (f"{size}*S**2", lambda s: size * s * s),
            "sink": (f"{a}*exp(-((S - {c})/{w})**2)", lambda s: a * np.exp(-(((s - c) / w) ** 2))),
            "strip": (f"where(abs(S - {c}) < {w}, {a}, 0)", lambda s: a * (abs(s - c) < w)),
        }[shape]
        if "killing" in kinds and shape in ("sink", "strip"):
            landscape.marks.append((c, w))
        landscape.kinds += [f"{shape} killing" if kind == "killing" else kind for kind in kinds]
        values = (
            float(f"{10 ** random.uniform(-1, 2):.3g}"),
            killing,
            round(random.uniform(1, 9), 2),
        )
        names = ("reactivity", "killing", "resetting")
        return cls(
            *(value if name in kinds else None for name, value in zip(names, values, strict=True))
        )

    def arguments(self, s):
        return {
            "reactivity": self.reactivity and {"far": self.reactivity},
            "killing": self.killing and self.killing[0].replace("S", s),
            "resetting": self.resetting,
        }

    def truth(self, edges, at, mass, resistance, both_absorb, last_weight):
        """A ladder of resistors, solved from one end and back, and then the renewal equation."""
        s = (edges[1:] + edges[:-1]) / 2

        def at_nodes(values):
            return np.convolve(values, [0.5, 0.5])

        held, resets = at_nodes(mass), (self.resetting or 0) * at_nodes(mass)
        far, lost = (
            np.zeros(len(edges)),
            at_nodes(mass * (self.killing[1](s) if self.killing else 0)),
        )
        far[-1] = (self.reactivity or 1e30) * last_weight
        lost[0] += 1e30 * both_absorb
        leaks, shares = (far + lost + resets).tolist(), []
        for i, own in enumerate(resistance.tolist()):
            shares.append(1 / (1 + leaks[i] * own))
            leaks[i + 1] += leaks[i] * shares[-1]

        def once(source):
            values = source.tolist()
            for i, share in enumerate(shares):
                values[i + 1] += values[i] * share
            values[-1] /= leaks[-1]
            for i in reversed(range(len(shares))):
                values[i] = (values[i] * resistance[i] + values[i + 1]) * shares[i]
            return np.array(values)

        returns, ends = once(resets), once(far + lost)[at]

        def solved(source):
            first = once(source)
            return first + returns * first[at] / ends

        mean = solved(held)
        return np.array([mean[at], solved(2 * mean * held)[at], solved(far)[at]])


def _landscape(random):
    tilt, ripple = round(random.uniform(-3, 2), 3), round(random.uniform(0, 1), 3)
    base = f"{tilt}*S + {ripple}*cos(7*S)", lambda s: tilt * s + ripple * np.cos(7 * s)
    landscape = Landscape([base])
    for _ in range(random.choice([0, 1, 1, 1, 2])):
        landscape.add(random)
    return landscape


def _dot(vector):
    return "(" + " + ".join(f"{float(a)!r}*x{i}" for i, a in enumerate(vector) if a) + ")"


def _wedge(random):
    """Walls that meet at the origin and run along radii, round a start on the first axis."""
    below, above = random.uniform(0.4, 2.6, 2)
    sides = [_dot([-math.sin(below), -math.cos(below)]), _dot([-math.sin(above), math.cos(above)])]
    return (" or " if below + above < math.pi else " and ").join(f"{side} >= 0" for side in sides)


def _lifted(random, dimension, reacts=False):
    landscape, start = _landscape(random), round(random.uniform(0.15, 0.9), 4)
    lifts = ["separable", "rotated", "radial"] + ["wedge"] * (dimension == 2)
    lift = random.choice(lifts) if dimension > 1 else "line"
    both_absorb, low, walls, across = random.random() < 0.3, 0, [], []
    frame = np.eye(dimension)
    if lift in ("radial", "wedge"):
        s = "sqrt(" + " + ".join(f"x{i}**2" for i in range(dimension)) + ")"
        low = 0.1 if both_absorb or random.random() < 0.5 else 0
        walls += [f"({_wedge(random)})"] if lift == "wedge" else []
    if lift in ("rotated", "radial"):
        frame = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
    if lift in ("line", "separable", "rotated"):
        s = _dot(frame[0])
        for axis in frame[1:]:
            if random.random() < 0.5 and dimension <= 3:
                walls.append(f"abs({_dot(axis)}) >= {random.uniform(0.2, 0.6):.3f}")
            else:
                across.append(f"{random.uniform(4, 20):.3f}*{_dot(axis)}**2")
    is_radial = lift in ("radial", "wedge")
    targets = {"far": f"{s} >= 1"}
    if both_absorb:
        targets["near"] = f"{s} <= {low}"
    elif low or not is_radial:
        walls.append(f"{s} <= {low}")
    if reacts:
        landscape.reactions = Reactions.drawn(random, landscape)
    potential, diffusion = landscape.texts(s)
    mean, std, chance = landscape.truth(low, start, both_absorb, dimension if is_radial else 1)
    arguments = {
        "potential": " + ".join([potential, *across]),
        "diffusion": diffusion,
        "start": (start * frame[0]).tolist(),
        "absorbing": targets,
        "reflecting": " or ".join(walls) or None,
        **(landscape.reactions.arguments(s) if reacts else {}),
    }
    label = ", ".join([f"{dimension}-D {lift}", *landscape.kinds])
    return Known(label, arguments, mean, std, {"far": chance} if both_absorb or reacts else None)


def _sector(random):
    """All of its edge absorbs. Past a half turn, its corner sticks out. The mean is a series."""
    angle, r = random.uniform(0.3, 1.9) * math.pi, random.uniform(0.2, 0.8)
    turn, theta = random.uniform(0, 2 * math.pi), random.uniform(0.2, 0.8) * angle
    n = np.arange(1, 40_000, 2)
    orders = n * math.pi / angle
    mean = (
        4 / (n * math.pi) * (r * r - r**orders) / (orders**2 - 4) * np.sin(orders * theta)
    ).sum()
    first = _dot([math.sin(turn), -math.cos(turn)])
    second = _dot([-math.sin(turn + angle), math.cos(turn + angle)])
    corner = f"{first} >= 0 {'or' if angle < math.pi else 'and'} {second} >= 0"
    arguments = {
        "start": [r * math.cos(turn + theta), r * math.sin(turn + theta)],
        "absorbing": f"x0**2 + x1**2 >= 1 or ({corner})",
    }
    return Known(f"2-D sector of {angle:.2f}", arguments, mean)


def smooth(seed):
    """A wide well with a plane target, where the bias shows its order. The way back is open."""
    random = np.random.default_rng(seed)
    a, b = round(random.uniform(45, 80), 2), round(random.uniform(0, 100), 2)
    well = f"{a}*(S - 0.8)**2 + {b}*(S - 0.8)**4", lambda s: a * (s - 0.8) ** 2 + b * (s - 0.8) ** 4
    landscape, start = Landscape([well]), round(random.uniform(0.7, 0.9), 3)
    arguments = {"potential": landscape.texts("x")[0], "start": [start], "absorbing": "x >= 1"}
    return Known("1-D smooth", arguments, *landscape.truth(0, start, False, 1)[:2])


def generate(seed, dimension=None):
    random = np.random.default_rng(seed)
    drawn = int(random.choice([1, 2, 3, 10], p=[0.5, 0.36, 0.06, 0.08]))
    if (dimension or drawn) == 2 and random.random() < 0.08:
        return _sector(random)
    return _lifted(random, dimension or drawn)


def _window(random):
    """From the centre of a disc to an arc of its rim, written in one of three ways."""
    half, turn = 10 ** random.uniform(-3, 0), random.uniform(-1, 1)
    along, aside = _dot([math.cos(turn), math.sin(turn)]), _dot([-math.sin(turn), math.cos(turn)])
    arc = random.choice(
        [
            f"{along} >= {math.cos(half)!r}",
            f"abs({aside}) <= {math.sin(half)!r} and {along} >= 0",
            f"abs(atan2(x1, x0) - {turn!r}) <= {half!r}",
        ]
    )
    rim = "x0**2 + x1**2 >= 1"
    arguments = {"start": [0, 0], "reflecting": rim, "absorbing": f"{rim} and {arc}"}
    return Known(f"2-D window of {half:.2g}", arguments, 0.25 - math.log(math.sin(half / 2)))


def reacting(seed, dimension=None):
    """With a reactivity, killing or resetting; or with a small window."""
    random = np.random.default_rng([1, seed])
    dimension = dimension or int(random.choice([1, 2, 3], p=[0.55, 0.4, 0.05]))
    if dimension == 2 and random.random() < 0.2:
        return _window(random)
    return _lifted(random, dimension, reacts=True)
