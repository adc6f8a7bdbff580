"""What a problem has, what each tool can take, and the one check that compares them.

A new feature is an entry in `Feature` and a line in `features_of`. Every tool then refuses it,
until it declares it.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.symbolic import depends_on
from gpu_fpt._landscape.particle_terms import searched
from gpu_fpt._landscape.search import narrow_features
from gpu_fpt._regions.geometry import alternatives
from gpu_fpt._system.equations import JUMPS, Equations
from gpu_fpt._system.switches import times_between_switches
from gpu_fpt._system.system import System, once_per_system


class Feature(Enum):
    """What a tool may or may not take. A refusal names features in this order."""

    SEVERAL_AXES = "more than one dimension"
    MANY_AXES = "more than three dimensions"
    VARYING_FORCE = "a force that varies with position"
    NO_POTENTIAL = "a force given without a potential"
    PROFILE = "a profile"
    UNTRACED = "a Python function that cannot be traced"
    JUMP = "a potential or D that jumps"
    VARYING_DIFFUSION = "diffusion that varies with position"
    UNEVEN_DIFFUSION = "diffusion that differs by axis"
    WALLS = "reflecting walls"
    PERIODIC = "periodic axes"
    GENERAL_TARGET = "a target of general shape"
    PARTICLES = "Particles as its potential"
    VARIED = "parameters that differ from walker to walker"
    NOISE_JUMP = "a noise that jumps"
    DEGENERATE_NOISE = "an axis without noise"
    CORRELATED = "noise that is correlated between axes"
    TIME = "a dependence on time"
    GATE = "a target that appears, jumps or is of general shape as it moves"
    REACTIVITY = "a finite reactivity"
    KILLING = "killing"
    RESETTING = "resetting"
    RESETTING_APART = "resetting to several starts"


# What only paths can show: there is no one landscape that a grid could cover.
FREE_FORM = frozenset(
    [Feature.NOISE_JUMP, Feature.DEGENERATE_NOISE, Feature.CORRELATED, Feature.TIME]
)
REACTIONS = (Feature.REACTIVITY, Feature.KILLING, Feature.RESETTING)
_SPREAD_TIMES = 0.618 * 1e3 ** np.arange(-5, 4)


def _telling_times(system: System) -> Array:
    """Returns times at which to look for a feature: over many scales, and between switches."""
    return np.concatenate([_SPREAD_TIMES, times_between_switches(system)])


def _jump(system: System) -> str | bool:
    """Says where the potential or D jumps, or returns False."""
    equations = system.equations
    if not (equations.may_jump or system.functions):
        return False
    if equations.is_ito and not equations.varying_diffusion:
        return False
    if equations.is_ito and not system.has_landscape:  # so there is nothing to search
        steps = (step for part in equations.noise_formulas for step in part.atoms(*JUMPS))
        return any(depends_on(step.args[0], equations.x) for step in steps)
    later = list(map(system.snapshot, _telling_times(system))) if equations.is_timed else []
    parts = (part for own in (system, *later) if own.has_landscape for part in searched(own))
    jumps = ((part, narrow_features.jump(part)) for part in parts)
    return next((f"it jumps at {part.describe(x)}" for part, x in jumps if x is not None), False)


def _noiseless_axis(system: System) -> str | bool:
    """Describes an axis that has no noise at the start, or returns False."""
    if not system.equations.is_ito:
        return False
    starts = system.starts[:: len(system.starts) // 256 + 1].T
    times = _telling_times(system) if system.equations.is_timed else np.zeros(1)
    points = system.at(np.tile(starts, len(times)), times.repeat(starts.shape[1]))
    is_noisy = system.diffusivity(points).reshape(len(starts), len(times), -1) > 0
    is_noiseless = np.asarray(~np.all(is_noisy.any(axis=1), axis=1))
    name = system.names[is_noiseless.argmax()]
    return bool(is_noiseless.any()) and f"{name} has none at the start"


def _is_uneven(system: System) -> bool:
    return system.dimension > 1 and bool(np.ptp(system.diffusivity(system.starts[:1].T)))


def _has_gate(system: System) -> bool:
    """Returns whether targets do more than move steadily, as whole planes, slabs or spheres."""
    for part in (part for region in system.geometry.targets for part in alternatives(region)):
        shapes = [surface.shape for surface in system.geometry.surfaces_of(part)]
        if not any(is_timed(shape.level) for shape in shapes):
            continue
        if len(shapes) > 1 and (len(shapes) > 2 or is_timed(shapes[0].level + shapes[1].level)):
            return True
        for shape in shapes:
            steps = (step.args[0] for step in shape.level.atoms(*JUMPS))
            if shape.kind == "general" or not any(shape.slope) or any(map(is_timed, steps)):
                return True
    return False


def _features_of_equations(equations: Equations) -> dict[Feature, str]:
    """Returns the features that no number of the problem has a say in."""
    geometry, blueprint = equations.geometry, equations.blueprint
    general = [
        f"{name!r}, {text!r}, is not made of planes and spheres"
        for (name, text), region in zip(blueprint.targets, geometry.targets, strict=True)
        if any(surface.shape.kind == "general" for surface in geometry.surfaces_of(region))
    ]
    axes = f"start has {equations.dimension} coordinates"
    return _present(
        (Feature.SEVERAL_AXES, equations.dimension > 1 and axes),
        (Feature.MANY_AXES, equations.dimension > 3 and axes),
        (Feature.VARYING_FORCE, not equations.constant_force),
        (Feature.NO_POTENTIAL, equations.potential is None),
        (Feature.VARYING_DIFFUSION, equations.varying_diffusion),
        (Feature.WALLS, bool(geometry.wall_surfaces)),
        (Feature.PERIODIC, any(blueprint.periods)),
        (Feature.GENERAL_TARGET, bool(general) and general[0]),
        (Feature.PARTICLES, bool(equations.particles)),
        (Feature.CORRELATED, equations.is_correlated),
        (Feature.TIME, equations.is_timed),
        (Feature.REACTIVITY, bool(equations.reactivity)),
        (Feature.KILLING, bool(blueprint.killing)),
        (Feature.RESETTING, equations.resets),
    )


def _present(*features: tuple[Feature, str | bool]) -> dict[Feature, str]:
    return {f: has if isinstance(has, str) else "" for f, has in features if has}


@once_per_system
def features_of(system: System) -> Mapping[Feature, str]:
    """Returns the problem's features, each with what shows it, where that is not plain."""
    equations = system.equations
    return equations.derived(_features_of_equations) | _present(
        (Feature.PROFILE, bool(system.profiles)),
        (Feature.UNTRACED, bool(system.functions)),
        (Feature.NOISE_JUMP if equations.is_ito else Feature.JUMP, _jump(system)),
        (Feature.UNEVEN_DIFFUSION, _is_uneven(system)),
        (Feature.VARIED, bool(system.varied)),
        (Feature.DEGENERATE_NOISE, _noiseless_axis(system)),
        (Feature.GATE, equations.is_timed and _has_gate(system)),
        (Feature.RESETTING_APART, equations.resets and bool(np.ptp(system.starts, axis=0).any())),
    )


@dataclass(frozen=True)
class Tool:
    """A method, a solver or a call, under the name by which users know it.

    Several may share a name, which may then take two features apart but not together. Only one
    that `gives_times`, and not rates, is offered for another.
    """

    name: str
    supports: frozenset[Feature]
    gives_times: bool

    def takes(self, system: System) -> bool:
        return self.supports.issuperset(features_of(system))

    def require(self, system: System, advice: str = "") -> None:
        """Refuses a problem that it cannot take. By default the advice names the tools that can."""
        if self.takes(system):
            return
        others = [name for name in tools_for(system) if name != self.name]
        usual = (
            f"use {_either(others)}"
            if others
            else "no method or solver takes all the features of this problem together"
        )
        raise InputError(f"{self.name} cannot take {self._obstacle(system)}; {advice or usual}")

    def _obstacle(self, system: System) -> str:
        """Names the features that no tool of this name takes, or else the fewest that conflict."""
        found = features_of(system)
        texts = {f: f.value + f" ({found[f]})" * bool(found[f]) for f in Feature if f in found}
        lacking = [feature for feature in texts if not goes_together(self.name, [feature])]
        if not lacking and not goes_together(self.name, texts):
            groups = (itertools.combinations(texts, size) for size in range(2, len(texts) + 1))
            conflict = next(g for g in itertools.chain(*groups) if not goes_together(self.name, g))
            first, *rest = (texts[feature] for feature in reversed(conflict))
            return f"{first} together with {' and '.join(rest)}"
        lacking = lacking or [feature for feature in texts if feature not in self.supports]
        return _either([texts[feature] for feature in lacking])


TOOLS: list[Tool] = []


def declare(name: str, supports: Iterable[Feature], gives_times: bool = True) -> Tool:
    """Registers a tool with the features that it takes. It refuses all others."""
    TOOLS.append(Tool(name, frozenset(supports), gives_times))
    return TOOLS[-1]


def goes_together(name: str, features: Collection[Feature]) -> bool:
    """Returns whether some one tool of this name takes all of these features."""
    return any(tool.name == name and tool.supports.issuperset(features) for tool in TOOLS)


def tools_for(system: System) -> list[str]:
    """Names the tools that can find the passage times of the whole problem."""
    return list(dict.fromkeys(t.name for t in TOOLS if t.gives_times and t.takes(system)))


def or_use(system: System, name: str) -> str:
    """Returns ", or use" and the name, or nothing if that tool would refuse the problem."""
    return f", or use {name}" if name in tools_for(system) else ""


def _either(items: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
