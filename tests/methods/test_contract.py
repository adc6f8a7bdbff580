"""A plan's flags, settings and routines are exactly those that its header uses."""

import dataclasses
import re

import numpy as np
import pytest
from cases import CASES, HARMONIC

from gpu_fpt import Langevin
from gpu_fpt._backends.compilation import source


def code(text):
    return re.sub(r"//.*", "", text)


def breaches(plan):
    header = code(source.inline(source.kernel_file(plan.header), {}))
    # What the drivers give every method: their text, for a plan that offers nothing.
    bare = dataclasses.replace(plan, flags={}, settings={}, routines={}, header="methods/walker.h")
    given = code(source.source(bare, "drivers/cuda_driver.cu"))
    capitals = r"\b[A-Z][A-Z_0-9]*\b"
    declared = re.findall(r"constexpr \w+ [^;(]*=[^;]*;|enum \w+ \{.*?\}", header)
    own = re.findall(rf"({capitals})(?= =|,| \}})", " ".join(declared))
    settings = set(re.findall(r"k\.c\[(\w+)\]", header))
    used = {
        "setting": settings,
        "flag": set(re.findall(capitals, header)) - {*settings, *own, *re.findall(capitals, given)},
        "routine": set(re.findall(r"(\w+)(?:<\w+>)?\((?:k|later),", header))
        - set(re.findall(r"(\w+)\(const Context&", header)),
    }
    offered = {"setting": plan.settings, "flag": plan.flags, "routine": plan.routines}
    return [
        f"{fault} {kind} {name}"
        for kind, names in used.items()
        for fault, odd in (
            ("missing", names - {*offered[kind]}),
            ("unused", offered[kind].keys() - names),
        )
        for name in sorted(odd)
    ]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_plan_offers_what_its_header_uses(case):
    assert breaches(case.method._plan(case.problem._system, np.float32)) == []


@pytest.mark.parametrize(
    ("kind", "name"), [("flag", "HEUN"), ("setting", "SLACK"), ("routine", "across")]
)
def test_a_misspelt_name_would_be_seen(kind, name):
    plan = Langevin(0.1)._plan(HARMONIC._system, np.float32)
    offered = {k.replace(name, name + "S"): v for k, v in getattr(plan, kind + "s").items()}
    assert breaches(dataclasses.replace(plan, **{kind + "s": offered})) == [
        f"missing {kind} {name}",
        f"unused {kind} {name}S",
    ]
