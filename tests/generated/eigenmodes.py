"""The truth for a `Line` whose formulas are constant in time between its switches.

In each such phase, spectral elements give the modes of the backward equation. The survival is
their sum, and the moments are integrals of that.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from generated.line import VARIED, ZERO, S, T, function_of

_WIDEST = 0.1  # of an element


class Phase(NamedTuple):
    """From `begins`, each quantity is the sum of its amplitudes times exp(-rates * time)."""

    begins: float
    rates: np.ndarray
    amplitudes: dict  # of "survival", and of the flux into "near" and "killed"


def _lobatto(order):
    """Returns the nodes on (0, 1), their weights, and the matrix that differentiates."""
    last = legendre.Legendre.basis(order)
    nodes = np.r_[-1, last.deriv().roots(), 1]
    values, identity = last(nodes), np.eye(order + 1)
    slopes = values[:, None] / values / (nodes[:, None] - nodes + identity) - identity
    slopes -= np.diag(slopes.sum(axis=1))
    return (nodes + 1) / 2, 1 / (order * (order + 1) * values**2), 2 * slopes


def _edges(line, highs):
    low = float(line.low)
    marks = np.unique(np.round([low, *line.marks, *line.starts, *highs], 12))
    marks = marks[(marks >= low - 1e-12) & (marks <= max(highs) + 1e-12)]
    parts = (
        np.linspace(a, b, math.ceil((b - a) / _WIDEST) + 1)[1:]
        for a, b in itertools.pairwise(marks)
    )
    return np.concatenate([marks[:1], *parts])


def _with_resetting(rates, modes, excited, returned, held):
    """Returns the rates, modes and excitations when walkers come back with the modes `returned`.

    The equation is then not symmetric, and they are complex.
    """
    shifted = np.diag(rates + 1) - np.outer(returned, held @ modes)
    inverse_rates, mixtures = linalg.eig(linalg.inv(shifted))
    return 1 / inverse_rates - 1, modes @ mixtures, linalg.solve(mixtures, excited)


def phases(line, start, value=0.0, order=8, age=float):
    """Returns the phases for one walker. `age` turns a time into that of the line's own clock."""
    assert line.push == 0
    begins = sorted({0.0, line.opens, *line.switches})
    instants = [time + 1e-9 for time in begins]
    highs = [float(line.high.subs({T: time, VARIED: value})) for time in instants]
    edges, (nodes, weights, slopes) = _edges(line, highs), _lobatto(order)
    widths = np.diff(edges)[:, None]
    places = edges[:-1, None] + widths * nodes.clip(1e-9, 1 - 1e-9)  # on one side of any jump
    index = order * np.arange(len(widths))[:, None] + np.arange(order + 1)
    fields = [
        function_of((S, T, VARIED), field) for field in (line.energy, line.diffusion, line.killing)
    ]
    share = np.zeros(index.max() + 1)  # of the walker, at each node
    first = order * np.abs(edges - start).argmin()
    share[first] = 1
    found = []
    for begin, end, time, high in zip(begins, [*begins[1:], None], instants, highs, strict=True):
        count = np.abs(edges - high).argmin()
        own, size = index[:count], order * count + 1
        energy, diffusion, killing = (field(places[:count], time, value) for field in fields)
        boltzmann = np.exp(energy.min() - energy)
        mass = boltzmann * weights * widths[:count]
        conductance = mass * diffusion / widths[:count] ** 2
        held, killed = (np.bincount(own.ravel(), part.ravel()) for part in (mass, mass * killing))
        lost, is_free = killed.copy(), np.ones(size, bool)
        is_free[0] = line.low_end != "near"
        for node in [-1, 0][: 1 + (line.low_end == "far")] if time > line.opens else ():
            if line.reactivity is None:
                is_free[node] = False
            else:
                lost[node] += float(line.reactivity.subs(VARIED, value)) * boltzmann[node, node]
        stiffness = np.diag(lost)
        blocks = np.einsum("qi,eq,qj->eij", slopes, conductance, slopes)
        np.add.at(stiffness, (own[:, :, None], own[:, None, :]), blocks)

        # The inverse, and then Rayleigh's quotient, keep the digits of the slowest modes.
        root = np.sqrt(held[is_free])
        shifted = stiffness[np.ix_(is_free, is_free)] / np.outer(root, root) + np.eye(len(root))
        inverse = linalg.cho_solve(linalg.cho_factor(shifted), np.eye(len(root)))
        modes = np.zeros((size, len(root)))
        modes[is_free] = linalg.eigh(inverse, driver="evd")[1] / root[:, None]
        gradients = slopes @ (modes[own] - modes[own[:, :1]])
        rates = np.einsum("eq,eqk->k", conductance, gradients**2) + lost @ modes**2

        excited = share[:size] @ modes
        if resetting := float(line.resetting):
            returned = resetting * modes[first]
            rates, modes, excited = _with_resetting(
                rates + resetting, modes, excited, returned, held
            )
        near = -stiffness[0] * (line.low_end == "near")
        measures = {"survival": held, "killed": killed, "near": near}
        amplitudes = {name: excited * (row @ modes) for name, row in measures.items()}
        found.append(Phase(age(begin), rates, amplitudes))
        if end is not None:
            share[:] = 0
            left = excited * np.exp(-rates * (age(end) - age(begin)))
            share[:size] = held * (modes @ left).real
    return found


def at(found, ages):
    """Returns each quantity at these ages."""
    values = {name: np.zeros(len(ages)) for name in found[0].amplitudes}
    for phase, end in zip(found, [*(phase.begins for phase in found[1:]), np.inf], strict=True):
        now = (ages >= phase.begins) & (ages < end)
        decay = np.exp(-np.outer(ages[now] - phase.begins, phase.rates))
        for name, amplitudes in phase.amplitudes.items():
            values[name][now] = (decay @ amplitudes).real
    return values


def _quadrature(line):
    """Returns times and weights, dense after each switch and far enough for a power law."""
    begins = np.array([0.0, line.opens, *line.switches])
    edges = np.r_[(begins[:, None] + np.r_[0, 2.0 ** np.arange(-46, 0)]).ravel(), line.deadline]
    edges = np.unique(np.r_[edges, np.arange(0, 12, 0.05), 12 * 1.7 ** np.arange(200)])
    edges = edges[np.isfinite(edges) & (edges <= line.deadline)]
    nodes, weights = legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def truth(line, clock=T, side=None, order=8):
    """Returns the mean, the mean square, and the chances of "near" and "killed".

    `side` is an independent line, whose targets also end the walk. Where nothing depends on
    time, resetting follows from the renewal equation.
    """
    renewal = 0.0
    if clock == T and not (line.switches or line.opens or line.deadline < math.inf):
        renewal, line = float(line.resetting), replace(line, resetting=ZERO)
    assert not (side and line.resetting)
    age, pace = function_of([T], clock), function_of([T], clock.diff(T))
    times, weights = _quadrature(line)
    ages, weights = age(times), weights * np.exp(-renewal * times)
    if side:
        weights *= at(phases(side, side.starts[0], order=order), ages)["survival"]
    rows = []
    for walker in range(math.lcm(len(line.starts), len(line.values))):
        start, value = (own[walker % len(own)] for own in (line.starts, line.values))
        found = at(phases(line, start, value, order, age), ages)
        mean = weights @ found["survival"]
        ends = 1 - renewal * mean  # the chance that it ends before it is reset
        chances = [weights @ (pace(times) * found[name]) / ends for name in ("near", "killed")]
        rows.append([mean / ends, 2 * weights @ (times * found["survival"]) / ends**2, *chances])
    return np.mean(rows, axis=0)
