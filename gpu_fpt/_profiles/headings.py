"""What the words at the head of a column say about it."""

import re
from enum import Enum, auto
from functools import lru_cache

from gpu_fpt._profiles.quantities import Quantity, quantity_of


class Heading(Enum):
    """The kinds of heading."""

    VALUES = auto()  # a free energy or a diffusion coefficient
    SYMBOL = auto()  # a letter for one of those, which may as well name a coordinate
    ERROR = auto()
    SPREAD = auto()  # a word for errors, which may as well name a coordinate
    OTHER = auto()  # a quantity that is no energy, such as a count or a gradient
    INDEX = auto()
    COORDINATE = auto()
    UNKNOWN = auto()


_ERROR = re.compile(
    r"\+/?-|±|(?<![a-z])(err|std|stan\w*.(dev|err)|(sem?|sd|ci)(?![a-z]))|err(or)?s?(?![a-z])"
    r"|std(?![a-z])|uncert|incert|fehler|(?<![a-z])unc(?![a-z])|^s\.[de]\.",
    re.I,
)
_SPREAD = re.compile(r"sigma|σ|dev|(?<![a-z])(var(iance)?|sig)(?![a-z\d])", re.I)
_BOUND = re.compile(
    r"(?<![a-z])(ci)?(lo|low(er)?|hi|high(er)?|up(per)?|min(imum)?|max(imum)?|[lu]b|[lu]c[il])"
    r"(ci)?(?![a-z])|quantile|percentile|(?<![a-z])[qp]_?\d\d"
    r"|\w ?[+-] ?[\d.* ]*(err|s[de]|std|sigma|σ)|(?<![a-z])ci_?[lu](?![a-z])",
    re.I,
)
# Beside the values, these are their errors. Alone, they are a difference of free energies.
_DIFFERENCE = re.compile(r"(?:d|Δ|∆|δ|delta)[ _]?(F|G|A|W|U|E|D|pmf|fes)(?![a-z])", re.I)
_ERROR_PREFIX = r"(d|Δ|∆|δ|delta|[seu])[ _]?"
_REDUCED = r"^(beta|β)[ _*·]?(d|Δ|∆|delta)?[ _]?"  # an energy in units of kT
_MINUS_LOG = r"^-\W*(k\w*\W*)?l(n|og)[\W_]*(p|rho|hist)"
_ENERGY = re.compile(
    r"(?<![a-z])(pmf|fes|fe|free|gibbs|potential|diffusi[a-z]+)(?![a-z])|free.?en|energ|nergie"
    r"|^(d|Δ|∆|delta[ _]?)[FGA](?![a-z])|(?<![a-z])(kcal|kj)|[(\[]k_?B? ?T[)\]]"
    rf"|{_REDUCED}[FGAWU](?![a-z])|{_MINUS_LOG}",
    re.I,
)
_FREE_ENERGY = re.compile(
    r"pmf|fes|free|gibbs|mean.force|^(d|Δ|∆|delta[ _]?)[FGA](?![a-z])"
    rf"|{_REDUCED}[FGAW](?![a-z])",
    re.I,
)
_DIFFUSION = re.compile(r"(?i:diffusi)|^D(?![A-Za-z0-9])|^D[xyz](?![A-Za-z])")
_SYMBOL = re.compile(r"[FGUWAEVD](?![A-Za-z])|[fg](_[ikn])?$|D[xyz](?![A-Za-z])")
_INDEX = re.compile(r"|unnamed.*|index|idx|id|row|level_0|no\.?|#|\.\.\.1", re.I)
_COORDINATE = re.compile(
    r"([xzrtξφψθ]|[xyz]\d|xi|zeta|phi|psi|theta|rc|rg|cv|colvar)(?![a-z])"
    r"|dist(?!r)|coor|pos(ition)?(?![a-z])|angle|dihedral|torsion|radius|depth|extension|separation"
    r"|reaction|(bin.?)?(cent(er|re)|mid)|.*[(\[](nm|Å|A|angstroms?|deg(rees)?|rad)[)\]]",
    re.I,
)
_USUAL_VARIABLE = re.compile(r"rmsd|[hpn]\d?(?![a-z])|rho(?![a-z])", re.I)
_TIME = re.compile(r"(time|step|frame)s?(?![a-z])|t\s*[(\[/]\s*[fpnuµm]?s(?![a-z])", re.I)
_UNITS = {
    "kJ/mol": r"kj(?![a-z])|kjmol|kilojoule",
    "kcal/mol": r"kcal|kilocal",
    "kT": r"(?<![a-z])k(_?\{?B\}?|\\sB\\N)? ?T(?![a-z])",
    "eV": r"(?<![a-z])eV(?![a-z])",
    "pN·nm": r"pN.?nm",
}


def bare(heading: str) -> str:
    """Returns the heading without its unit."""
    return re.split(r"[(\[/]", heading)[0].strip()


@lru_cache(2**14)
def kind_of(heading: str) -> Heading:
    """Returns what the heading alone says of its column."""
    if _INDEX.fullmatch(heading):
        return Heading.INDEX
    if _ERROR.search(heading):
        return Heading.ERROR
    if _SPREAD.search(heading):
        return Heading.SPREAD
    if quantity_of(heading):
        return Heading.OTHER
    if _ENERGY.search(heading):
        return Heading.VALUES
    if _SYMBOL.match(heading):
        return Heading.SYMBOL
    return Heading.COORDINATE if _COORDINATE.match(heading) else Heading.UNKNOWN


def differenced(heading: str) -> str | None:
    """Returns the F of a heading such as dF, or None."""
    found = _DIFFERENCE.match(heading)
    return found[1] if found and quantity_of(heading) is not Quantity.GRADIENT else None


def is_prefixed(heading: str, other: str) -> bool:
    """Returns whether a heading is another with a prefix for errors, as df_i, ddG and u(F) are."""
    name = re.escape(bare(other))
    pattern = rf"{_ERROR_PREFIX}({name}|\({name}\))\s*([(\[].*|/ ?(k|eV).*)?"
    is_match = name and re.fullmatch(pattern, heading, re.I)
    if bare(heading).lower() in ("sd", "se"):  # these are no errors of a D or an E in particular
        return False
    return bool(is_match) and quantity_of(heading) is not Quantity.GRADIENT


def mentions(heading: str, other: str) -> bool:
    """Returns whether a heading such as err_F or dF has the name of the other column in it."""
    name = re.escape(bare(other))
    pattern = rf"(^(d|Δ|∆|δ|delta|err|std|sigma)|(?<![a-z\d])){name}((err|std)|(?![a-z\d]))"
    return bool(name and re.search(pattern, bare(heading), re.I))


def names_free_energy(heading: str) -> bool:
    return kind_of(heading) is Heading.VALUES and bool(_FREE_ENERGY.search(heading))


def names_diffusion(heading: str) -> bool:
    return bool(_DIFFUSION.search(heading)) and not energy_unit(heading)


def names_energy(heading: str) -> bool:
    """Returns whether the heading names an energy, and so no diffusion coefficient."""
    is_named = kind_of(heading) is Heading.VALUES or bare(heading) in ("F", "G", "U")
    return is_named and not names_diffusion(heading)


def names_component(heading: str) -> bool:
    """Returns whether the heading is like Fx or f_2, as those of a vector's components are."""
    return bool(re.fullmatch(r"[fg]_?[xyz]|d[FGUA]_?[xyz\d]", bare(heading), re.I))


def names_bound(heading: str) -> bool:
    """Returns whether the heading names one end of an interval, as ci_low, F_max and q95 do."""
    return bool(_BOUND.search(bare(heading)) or re.search(r"[(\[](low|high|upp)", heading, re.I))


def names_interval(heading: str) -> bool:
    """Returns whether the heading names a confidence interval: its half width, or an end."""
    return bool(re.search(r"(?<![a-z])ci(?![a-z])", heading, re.I))


def names_other_spread(heading: str) -> bool:
    """Returns whether errors are a variance or relative, and so not in the unit of the values."""
    pattern = r"(?<![a-z])(var|(rel(ative)?|percent|pct)[ _.]*(err|unc|s))|[²]|\^2"
    is_percent = re.search(r"[(\[]%[)\]]", heading)
    return bool(is_percent or re.search(pattern, bare(heading), re.I))


def is_usual_variable(heading: str) -> bool:
    """Returns whether a quantity that is no energy is often the coordinate of one."""
    return bool(_USUAL_VARIABLE.match(heading))


def is_time(heading: str) -> bool:
    return bool(_TIME.match(heading))


def energy_unit(text: str) -> str | None:
    found = [unit for unit, pattern in _UNITS.items() if re.search(pattern, text, re.I)]
    is_bare_log = re.search(_MINUS_LOG, text, re.I) and not re.match(r"-\W*k", text, re.I)
    if is_bare_log or re.search(rf"{_REDUCED}[FGAWU](?![a-z])", text, re.I):
        return "kT"
    return found[0] if len(found) == 1 else None
