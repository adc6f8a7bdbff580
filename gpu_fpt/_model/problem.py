"""The description of a first-passage problem."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy

from gpu_fpt import _checks
from gpu_fpt._checks import Array, brief, frozen, known_keys, number, one_of, positive
from gpu_fpt._errors import AccuracyWarning, InputError, methods_without_numpy_warnings, warn
from gpu_fpt._formulas.parsing import usable_name
from gpu_fpt._model.assembly import Given, assemble
from gpu_fpt._model.conversion import Converter, is_list
from gpu_fpt._model.reactions import reactions
from gpu_fpt._model.scene import scene_of
from gpu_fpt._model.table_checks import table_warnings
from gpu_fpt._plots import plot_scene
from gpu_fpt._profiles.periods import Period
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._system.particles import MAX_DIMENSION, Particles
from gpu_fpt._system.system import System

UNNAMED_TARGET = "target"
_OVERDAMPED, _ITO = ("potential", "force", "diffusion", "kT"), ("drift", "noise")


@methods_without_numpy_warnings
class Problem:
    """A first-passage problem: how walkers move, where they start, and where they end.

    Pass it to `solve`, `estimate` or `simulate`. State the motion in one of two ways, which
    cannot be mixed.

    **By a potential.** Give `potential` or `force`, with `diffusion` and `kT`. The position x
    then obeys the overdamped Langevin equation ::

        dx = (D F/kT + ∇·D) dt + √(2D) dW

    Here U is the potential, F = −∇U is the force, D is the diffusion coefficient, kT is the
    thermal energy and W is a Wiener process. The equilibrium density is proportional to
    exp(−U/kT).

    **By a stochastic differential equation.** Give `drift` and `noise`. In Itô's sense, ::

        dx = drift dt + noise dW

    **Units.** Nothing is converted. Choose one unit each for length, energy and time, and use it
    in every argument. The potential and `kT` must be in the same unit. **Times come out in the
    unit of length²/D:** with x in nm and D in nm²/ns, they are in ns. The defaults, kT = 1 and
    D = 1, mean that energies are in kT and times are in length²/D. See :doc:`/how-to/units`.

    **A force is not a drift.** The force is multiplied by the mobility D/kT. With kT = 1,
    ``force=0.1, diffusion=0.02`` moves a walker at a mean velocity of 0.002, whereas
    ``drift=0.1, noise=0.2`` moves it at 0.1. Both have the same D = noise²/2 = 0.02.

    All arguments are keywords. Below, d is the number of axes. A *formula* is text such as
    ``"k*x**2/2"``, a SymPy expression, or a Python function of the coordinates; in a formula,
    ``t`` is the time since the start. A *condition* is a formula that is true inside a region,
    such as ``"x >= 1 and y < 0"``. See :doc:`/formulas` for both.

    Parameters
    ----------
    potential : formula, Profile or Particles, default 0
        The potential energy or free energy U, in the unit of `kT`.
    force : formula or list of formulas, optional
        The force F, in energy/length, with one formula for each axis. Give it instead of
        `potential`. It need not be the gradient of a potential.
    start : float or array_like, required
        Where walkers start. This argument sets the number of axes: give a
        number in one dimension, or a point of d coordinates. For several starts, give an array of
        shape (n, d), which is (n, 1) in one dimension; walker i then starts at row i mod n.
        For `Particles`, the shape is (count, dimension) or (n, count, dimension). A start may lie
        on the surface of a wall.
    absorbing : condition or dict of conditions, required
        The targets: a walker ends when it first reaches a point where a condition is true. A dict
        gives up to 256 targets by name, and a single condition is named ``"target"``. Where
        targets overlap, the first is credited. It may be left out only if `killing` is given.
    reflecting : condition, optional
        The walls: a condition that is true where a walker cannot go. It cannot depend on ``t``.
        Where a target lies on a wall, the target absorbs.
    periodic : dict, optional
        The ends of each periodic axis, by the name of the axis, such as ``{"x": (0, 360)}``.
        An axis that is periodic in a `Profile` need not be listed.
    diffusion : float, formula, Profile, list or matrix, default 1
        The diffusion coefficient D, in length²/time. Give one number, formula or `Profile` for
        all axes; a list with one for each axis; or a symmetric, positive definite d × d matrix
        of numbers or formulas.
    kT : float, default 1
        The thermal energy, in the unit of the potential; `thermal_energy` computes it. It is
        required if `potential` is a `Profile`.
    parameters : dict, optional
        Numbers by name, for use in the formulas and conditions. Changing a value does not compile
        anything again. Any name will do, even ``lambda`` or ``E``. A value may be an array of n
        numbers, of which walker i takes entry i mod n. The name ``kT`` is always defined: it is
        the argument `kT`, or, with `drift` and `noise`, an ordinary parameter.
    coordinates : list of str, optional
        Names for the axes. By default they are those of a `Profile`, if it has names. The names
        ``x0, x1, ...`` always work as well, and so do ``x, y, z`` in up to three dimensions,
        unless a parameter or another axis has that name.
    drift : formula or list of formulas, optional
        The mean velocity, in length/time, with one formula for each axis. It needs `noise`. If
        only `noise` is given, the drift is zero.
    noise : float, formula, list or matrix, optional
        The amplitude of the random term, in length/√time. Give one value for all axes, or a list
        with one for each axis; in both cases each axis has its own independent dW. Or give a
        d × m matrix, in which entry [i][k] multiplies the k-th of m independent dW on axis i.
        The noise may be zero on an axis.
    reactivity : float, formula or dict, optional
        The reactivity κ of partly absorbing targets, in length/time: one value for all targets,
        or a dict by the target's name. Such a target absorbs a flux of κ times the density at its
        surface and reflects the other walkers, and a walker may start on its surface. A formula
        may use parameters only. A value of 0 makes a wall, and ``inf`` makes an ordinary target.
        The length in κ is measured along the normal in the space of all the coordinates, so for
        a target in ``distance(i, j)`` of `Particles`, divide the physical κ by √2.
    killing : float, formula or dict, optional
        The rate, in 1/time, of a reaction that ends a walker wherever it is. A dict gives up to
        16 rates by name, and a single rate is named ``"killed"``. Each is an outcome like a
        target, with its own splitting probability.
    resetting : float or formula, optional
        The rate, in 1/time, at which a walker returns to its own start. The time ``t`` keeps
        running through a reset.

    Raises
    ------
    InputError
        If an argument or a formula cannot be used; if the two ways of stating the motion are
        mixed; or if a start lies inside a target or a wall, or outside a profile.

    Warns
    -----
    AccuracyWarning
        If a profile probably does not mean what it says. `Profile` lists the checks.
    PerformanceWarning
        If a Python function cannot be traced, that is, turned into a formula. The problem then
        runs only on the slow ``"numpy"`` back end.

    See Also
    --------
    solve : Solves the problem without sampling, in one to three dimensions.
    estimate : Samples the mean first-passage time to a requested error.
    simulate : Runs walkers with a method and a step size that you choose.

    Notes
    -----
    A problem cannot be changed; `Problem.replace` makes a variant. Problems can be compared with
    ``==`` and pickled. Each argument can be read back as an attribute of the same name, with
    formulas converted to text. Either way of stating the motion works with every tool that takes
    the problem's features, which :doc:`/features` lists.

    **Itô and Stratonovich.** The two conventions differ only where the noise varies with
    position. For the Stratonovich equation dx = a dt + b ∘ dW, give a + b b′/2 as `drift` and b
    as `noise`, where b′ = db/dx. If b is a matrix, add ½ Σ b[j][k] ∂b[i][k]/∂x[j], summed over
    j and k, to each component a[i].

    **Walls.** A wall pushes a walker back along D times its normal, or along the normal itself
    where no noise crosses the wall. It does not reverse a velocity. A wall is therefore refused
    on an axis without noise whose drift is just another coordinate, as for the position of a
    particle with inertia.

    **Limits.** A matrix may have 2,500 entries. As `diffusion`, it may have at most six rows if
    any entry is a formula. The starts and the arrays in `parameters` may together make 10⁷
    different walkers.

    Examples
    --------
    A double well with a barrier of 3 kT, in reduced units:

    >>> import gpu_fpt as fpt
    >>> well = fpt.Problem(
    ...     potential="h*(x**2 - 1)**2", parameters={"h": 3}, start=-1, absorbing="x >= 1"
    ... )
    >>> print(f"{fpt.solve(well).mfpt:.3f}")
    8.880

    The same well with x in nm, energies in kJ/mol and D = 0.5 nm²/ns, so that the time is in ns:

    >>> kT = fpt.thermal_energy(300, "kJ/mol")
    >>> real = well.replace(parameters={"h": 3 * kT}, kT=kT, diffusion=0.5)
    >>> print(f"{fpt.solve(real).mfpt:.2f} ns")
    17.76 ns

    A force and a drift of the same size give different times:

    >>> pulled = fpt.Problem(force=0.1, diffusion=0.02, start=0, absorbing="x >= 1")
    >>> drifting = fpt.Problem(drift=0.1, noise=0.2, start=0, absorbing="x >= 1")
    >>> print(f"{fpt.solve(pulled).mfpt:.1f} {fpt.solve(drifting).mfpt:.1f}")
    500.0 10.0
    """

    potential: Given | None
    force: Any
    start: Array
    absorbing: str | Mapping[str, str] | None
    reflecting: str | None
    periodic: Mapping[str, tuple[float, float]]
    diffusion: Any
    kT: float | None
    parameters: Mapping[str, Any]
    coordinates: tuple[str, ...]
    drift: Any = None
    noise: Any = None
    reactivity: Mapping[str, float | str] | None = None
    killing: Mapping[str, float | str] | None = None
    resetting: float | str | None = None

    def __init__(
        self,
        *,
        potential: Any = None,
        force: Any = None,
        start: Any = None,
        absorbing: Any = None,
        reflecting: Any = None,
        periodic: Mapping[str, Sequence[float]] | None = None,
        diffusion: Any = None,
        kT: float | None = None,
        parameters: Mapping[str, Any] | None = None,
        coordinates: Sequence[str] | None = None,
        drift: Any = None,
        noise: Any = None,
        reactivity: Any = None,
        killing: Any = None,
        resetting: Any = None,
        **unknown: Any,
    ) -> None:
        known_keys("Problem", unknown, ARGUMENTS)
        overdamped = dict(zip(_OVERDAMPED, (potential, force, diffusion, kT), strict=True))
        if isinstance(potential, Particles):
            starts = _placed(potential, start, coordinates, periodic)
            coordinates, dimension = potential.coordinates, len(potential.coordinates)
        else:
            starts = _starts(start)
            dimension = starts.shape[-1]
        fields = [potential, *(diffusion if is_list(diffusion) else [diffusion])]
        profiles = [field for field in fields if isinstance(field, Profile)]
        for profile in profiles:
            if profile.dimension != dimension:
                raise InputError(
                    f"start has {dimension} coordinate(s), but the profile has "
                    f"{profile.dimension}; give start one coordinate for each axis of the profile "
                    "(several starts in 1-D are an (n, 1) array)"
                )
        if kT is None and isinstance(potential, Profile):
            raise InputError(
                "kT is required with a profile, in the unit of its values: for example, pass "
                'kT=thermal_energy(300, "kJ/mol"), or kT=1 if the table is already in units of kT'
            )
        values = _parameters(parameters)
        axes = _coordinates(coordinates, profiles, values, dimension)
        convert = Converter(axes, values)
        if drift is None and noise is None:
            motion = _overdamped(convert, values, overdamped)
        else:
            motion = _ito(convert, drift, noise, overdamped)
        self.__dict__.update(
            dict.fromkeys([*_OVERDAMPED, *_ITO]) | motion,
            start=starts,
            absorbing=None if absorbing is None and killing else convert.targets(absorbing),
            reflecting=None if reflecting is None else convert.condition("reflecting", reflecting),
            periodic=MappingProxyType(_periodic(periodic, profiles, axes, _names(axes, values))),
            parameters=MappingProxyType(values),
            coordinates=axes,
        )
        self.__dict__.update(reactions(convert, self._conditions, reactivity, killing, resetting))
        for message in table_warnings(self._system, lambda: self._assemble(diffusion=1.0)):
            warn(message, AccuracyWarning)

    @property
    def dimension(self) -> int:
        """The number of axes, which is the number of coordinates of one walker."""
        return len(self.coordinates)

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the ways in which a walker can end, as a tuple.

        The targets of `absorbing` come first, and then the rates of `killing`. A single
        condition is named ``"target"``, and a single rate ``"killed"``.
        """
        return (*self._conditions, *(self.killing or ()))

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy of the problem with some arguments changed.

        Parameters
        ----------
        **changes
            New values for any arguments of `Problem`. A dict given as `parameters` need only name
            the parameters that change; any other dict replaces the old one whole. Pass ``None``
            to remove an argument, as in ``reflecting=None``.

        Returns
        -------
        Problem
            The new problem. The original is unchanged.

        Raises
        ------
        InputError
            If the arguments do not make a valid problem.

        Notes
        -----
        A new `potential` or `force` replaces the old potential, force, drift and noise. A new
        `drift` or `noise` removes the old `potential`, `force`, `diffusion` and `kT`.

        Examples
        --------
        >>> import gpu_fpt as fpt
        >>> well = fpt.Problem(
        ...     potential="h*(x**2 - 1)**2", parameters={"h": 3}, start=-1, absorbing="x >= 1"
        ... )
        >>> higher = well.replace(parameters={"h": 5})
        >>> well.parameters["h"], higher.parameters["h"]
        (3.0, 5.0)
        """
        arguments = self._arguments()
        if isinstance(changes.get("parameters"), Mapping):
            changes["parameters"] = {**self.parameters, **changes["parameters"]}
        if any(changes.get(name) is not None for name in _ITO):
            arguments.update(dict.fromkeys(_OVERDAMPED))
        elif "potential" in changes or "force" in changes:
            arguments.update(dict.fromkeys(["potential", "force", *_ITO]))
            if isinstance(changes.get("potential"), Particles):
                arguments["coordinates"] = None
            elif isinstance(self.potential, Particles):
                arguments["start"] = self._system.starts
        if self.kT == 1 and not isinstance(self.potential, Profile):
            arguments["kT"] = None  # the default must not pass to a profile unasked
        arguments |= changes
        if "kT" in self.parameters and isinstance(parameters := arguments["parameters"], Mapping):
            # With a potential the argument and the parameter are one number. A drift has only the
            # parameter.
            kT = parameters["kT"] if changes.get("kT") is None else changes["kT"]
            is_ito = any(arguments[name] is not None for name in _ITO)
            arguments |= {"parameters": {**parameters, "kT": kT}, "kT": None if is_ito else kT}
        return Problem(**arguments)

    def plot(self, ax: Any = None) -> Any:
        """Draw the potential, with the start, the targets and the walls.

        The potential is shown in units of kT. If the problem has no potential, the force or the
        drift is shown instead. Above two dimensions, the picture is a slice through the start
        along the first two axes. A problem that depends on time is shown at t = 0.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the picture.

        Raises
        ------
        BackendError
            If Matplotlib is not installed. It comes with the extra ``plot``.
        """
        return plot_scene(scene_of(self._system, self.coordinates), ax)

    def _target_number(self, name: str | None) -> int | None:
        return None if name is None else self.targets.index(one_of("target", name, self.targets))

    def _formulas(self, argument: str, given: Any) -> tuple[str, ...]:
        """Converts one formula of the coordinates, or several, to text."""
        convert = Converter(self.coordinates, self.parameters)
        parts = given if is_list(given) else [given]
        return tuple(text for part in parts for text in convert.formulas(argument, part))

    @property
    def _conditions(self) -> Mapping[str, str]:
        given = self.absorbing
        return {UNNAMED_TARGET: given} if isinstance(given, str) else given or {}

    @cached_property
    def _system(self) -> System:
        return self._assemble(self.diffusion)

    def _assemble(self, diffusion: Any) -> System:
        """Builds the system with this diffusion. The axes of particles have no second names."""
        if isinstance(self.potential, Particles):
            return assemble(self, diffusion, {name: i for i, name in enumerate(self.coordinates)})
        return assemble(self, diffusion, _names(self.coordinates, self.parameters))

    def _arguments(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in ARGUMENTS}
        return {k: dict(v) if isinstance(v, Mapping) else v for k, v in values.items()}

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            self.__dict__[name] = MappingProxyType(value) if isinstance(value, dict) else value
        for array in (self.start, *self.parameters.values()):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Problem cannot be changed; use problem.replace(...)")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem):
            return NotImplemented
        mine, theirs = self._arguments(), other._arguments()
        same_start = np.array_equal(mine.pop("start"), theirs.pop("start"))
        same_numbers = same_start and _alike(mine.pop("parameters"), theirs.pop("parameters"))
        return same_numbers and mine == theirs and self.targets == other.targets

    def _runs_like(self, other: "Problem") -> bool:
        """Returns whether the problems are equal but for the names of a table's axes.

        Those names depend on how the table's headings were read.
        """
        if self == other:
            return True
        mine, theirs = self._system, other._system
        plans = [system.equations.blueprint for system in (mine, theirs)]
        names = dict(plans[1].names)
        return (
            bool(mine.profiles)
            and not mine.functions
            and all(names.get(name, axis) == axis for name, axis in plans[0].names)
            and dataclasses.replace(plans[0], names=plans[1].names) == plans[1]
            and mine.values == theirs.values
            and _alike(mine.varied, theirs.varied)
            and np.array_equal(mine.starts, theirs.starts)
            and np.array_equal(mine.table, theirs.table)
        )

    def __hash__(self) -> int:
        motion = self.potential, self.force, self.drift
        return hash((*motion, self.targets, self.kT, self.coordinates))

    def __repr__(self) -> str:
        defaults = {"diffusion": 1.0, "kT": 1.0, "coordinates": _default_names(self.dimension)}
        if isinstance(self.potential, Particles):
            defaults["coordinates"] = self.coordinates
        arguments = self._arguments() | {"start": self.start.tolist()}
        shown = [f"{k}={brief(v)}" for k, v in arguments.items() if v and v != defaults.get(k)]
        return f"Problem({', '.join(shown)})"


ARGUMENTS = tuple(inspect.signature(Problem).parameters)[:-1]


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {brief(problem)}")
    return problem


def _overdamped(
    convert: Converter, values: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Checks and converts the arguments of overdamped motion. `values` are the parameters."""
    potential, force, diffusion, kT = (given[name] for name in _OVERDAMPED)
    potential = 0 if potential is None else potential
    if force is not None and not (isinstance(potential, int | float) and potential == 0):
        raise InputError("give either potential or force, not both")
    if np.ndim(values.get("kT", 1.0)):
        raise InputError(
            "kT cannot be an array; to vary the temperature from walker to walker, divide the "
            "potential by an array parameter that has another name"
        )
    kT = positive("kT", values.get("kT", 1.0) if kT is None else kT)
    if values.get("kT", kT) != kT:
        raise InputError(
            "kT is given twice, as an argument and in parameters, and they differ; give it only "
            "once"
        )
    return {
        "potential": None if force is not None else convert.field("potential", potential),
        "force": None if force is None else convert.vector("force", force),
        "diffusion": convert.spread("diffusion", 1 if diffusion is None else diffusion),
        "kT": kT,
    }


def _ito(convert: Converter, drift: Any, noise: Any, others: Mapping[str, Any]) -> dict[str, Any]:
    if mixed := [name for name, value in others.items() if value is not None]:
        raise InputError(
            f"{'noise' if drift is None else 'drift'} cannot go with {' or '.join(mixed)}; give "
            "either drift and noise, or potential or force with diffusion and kT. For a constant "
            "D, drift = D*force/kT and noise = sqrt(2*D)"
            + ". A kT that those formulas use goes in parameters"
            * ("kT" in mixed)
        )
    if noise is None:
        raise InputError("noise is required with drift: dx = drift dt + noise dW")
    drift = [0] * len(convert.coordinates) if drift is None else drift
    return {"drift": convert.vector("drift", drift), "noise": convert.spread("noise", noise)}


def _alike(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[k], second[k]) for k in first)


def _numbers(start: Any) -> Array:
    """Returns the start as a read-only array of floats."""
    wanted = "a number, a point or an (n, d) array"
    if start is None:
        raise InputError("start is required: a number, a point, or an (n, d) array")
    try:
        if np.asarray(start).dtype.kind not in "iufO":
            raise TypeError
        return frozen(np.atleast_1d(np.asarray(start, dtype=np.float64)))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"start must be {wanted}, not {brief(start)}") from None


def _placed(particles: Particles, start: Any, coordinates: Any, periodic: Any) -> Array:
    """Checks the start of particles. A point may also be flat, as it is in `Result.exits`."""
    if coordinates is not None and tuple(coordinates) != particles.coordinates:
        raise InputError("Particles name their own coordinates x0, y0, ...; leave coordinates out")
    if periodic:
        raise InputError(
            "Particles cannot take periodic axes; leave periodic out, and confine the particles "
            "with a potential in their argument external"
        )
    starts, shape = _numbers(start), (particles.count, particles.dimension)
    is_flat = starts.shape[-1] == len(particles.coordinates) and starts.ndim < 3
    if not (is_flat or (starts.shape[-2:] == shape and starts.ndim < 4)) or not starts.size:
        raise InputError(
            f"start must have the shape {shape} for these Particles, or (n, {shape[0]}, "
            f"{shape[1]}) for several starts, not {starts.shape}"
        )
    if not np.isfinite(starts).all():
        raise InputError("start must be finite")
    return starts


def _starts(start: Any) -> Array:
    """Checks the start, which is a point or has one point a row."""
    starts = _numbers(start)
    if starts.ndim > 2 or not starts.size or not np.isfinite(starts).all():
        raise InputError("start must be a finite number, a point or an (n, d) array")
    if starts.shape[-1] > MAX_DIMENSION:
        raise InputError(
            f"start has {starts.shape[-1]} coordinates, and the limit is {MAX_DIMENSION}; "
            "several starts in 1-D are an (n, 1) array"
        )
    return starts


def _parameter(name: str, value: Any) -> float | Array:
    """Checks the value of a parameter, which is a number or one for each walker."""
    if isinstance(value, float) or not (isinstance(value, list | tuple | range) or np.ndim(value)):
        return number(f"parameters[{name!r}]", value)
    return _checks.numbers_in_a_row(f"parameters[{name!r}]", value)


def _parameters(parameters: Any) -> dict[str, Any]:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError(f'parameters must be a dict such as {{"k": 2.0}}, not {brief(parameters)}')
    named = {str(k) if isinstance(k, sympy.Symbol) else k: v for k, v in (parameters or {}).items()}
    values = {usable_name("parameters", k): _parameter(k, v) for k, v in named.items()}
    return dict(sorted(values.items()))


def _default_names(dimension: int) -> tuple[str, ...]:
    return tuple("xyz"[:dimension]) if dimension <= 3 else tuple(f"x{i}" for i in range(dimension))


def _coordinates(
    coordinates: Any, profiles: Sequence[Profile], parameters: Mapping[str, float], dimension: int
) -> tuple[str, ...]:
    if coordinates is None:
        coordinates = next((p.names for p in profiles if p.names), _default_names(dimension))
    if isinstance(coordinates, str):
        coordinates = coordinates.replace(",", " ").split()
    if not isinstance(coordinates, list | tuple):
        raise InputError(f"coordinates must be a list of names, not {brief(coordinates)}")
    given = [str(name) if isinstance(name, sympy.Symbol) else name for name in coordinates]
    names = tuple(usable_name("coordinates", name) for name in given)
    if len(names) != dimension or len(set(names)) != dimension:
        raise InputError(
            f"coordinates must be {dimension} different name(s), one for each coordinate of start"
        )
    for name in names:
        if name in parameters:
            raise InputError(
                f"parameters: {name!r} is already the name of a coordinate; rename the parameter"
            )
    return names


def _names(coordinates: Sequence[str], parameters: Mapping[str, float]) -> dict[str, int]:
    """Returns the axis of each name. Those the user chose come first, and win."""
    names = {name: axis for axis, name in enumerate(coordinates)}
    for axis, usual in enumerate(_default_names(len(coordinates))):
        for name in (usual, f"x{axis}"):
            if name not in parameters:
                names.setdefault(name, axis)
    return names


def _periodic(
    periodic: Any, profiles: Sequence[Profile], coordinates: Sequence[str], names: Mapping[str, int]
) -> dict[str, tuple[float, float]]:
    """Returns the period of each periodic axis by name, from the argument or from a profile."""
    if periodic is not None and not isinstance(periodic, Mapping):
        wanted = 'a dict such as {"x": (0, 360)}'
        raise InputError(f"periodic must be {wanted}, not {brief(periodic)}")
    known_keys("periodic", periodic or {}, names)
    periods: list[Period] = [None] * len(coordinates)
    for name, ends in (periodic or {}).items():
        if not is_list(ends) or len(ends) != 2:
            raise InputError(f"periodic[{name!r}] must be (low, high), not {brief(ends)}")
        low, high = (number(f"periodic[{name!r}]", end) for end in ends)
        if low >= high:
            raise InputError(f"periodic[{name!r}] must have low < high, not {brief(ends)}")
        periods[names[name]] = (low, high)
    for profile in profiles:
        for axis, own in enumerate(profile.periodic):
            period = periods[axis] = periods[axis] or own
            if own and period and abs(np.ptp(own) / np.ptp(period) - 1) > 1e-4:
                raise InputError(
                    f"periodic: {period} differs from the profile's period, {own}; make them "
                    "equal, or leave this axis out of periodic"
                )
    return {name: period for name, period in zip(coordinates, periods, strict=True) if period}
