"""What the words at the head of a column say about it."""

import re

_ERROR = re.compile(r"\+/?-|±|err|std|sigma|σ|(?<![a-z])(sem?|sd|ci)(?![a-z])|uncert|dev", re.I)
# After the values, these are their errors. Alone, they are a difference of free energies.
_DIFFERENCE = re.compile(r"(d|Δ|δ|delta[ _]?)(F|G|A|W|U|E|D|pmf|fes)(?![a-z]| ?/ ?d)", re.I)
_ENERGY = re.compile(
    r"(?<![a-z])(pmf|fes|fe|free|gibbs|potential|diffusi[a-z]+)(?![a-z])|free.?en|energ|énerg"
    r"|^(d|Δ|∆|delta[ _]?)[FGA](?![a-z])|(?<![a-z])(kcal|kj)",
    re.I,
)
_SYMBOL = re.compile(r"[FGUWAEVD](?![A-Za-z])|[fg]$")
_INDEX = re.compile(r"|unnamed.*|index|idx|id|row|level_0|no\.?|#|\.\.\.1", re.I)
_NO_ENERGY = re.compile(
    r"(?<!neg)(?<!negative)bias|hist|count|prob|densit|distr|popul|weight|grad|force|kde|rms[df]"
    r"|d\w+ ?/ ?d[a-zξ]|entropy"
    r"|(?<![a-z])(der_|rho(?![a-z])|msd|rdf|g\(r\))|^(hh\w?|h[a-z0-9]?|p)(?![a-z])",
    re.I,
)
_TIME = re.compile(r"(time|step|frame)s?(?![a-z])", re.I)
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


def is_error(heading: str, after_values: bool = False) -> bool:
    return bool(_ERROR.search(heading) or (after_values and _DIFFERENCE.match(heading)))


def is_no_energy(heading: str) -> bool:
    return bool(_NO_ENERGY.search(heading) and not re.search(r"free|pmf|fes|diffus", heading, re.I))


def names_values(heading: str) -> bool:
    """Returns whether the heading plainly names a free energy or a diffusion coefficient."""
    return bool(_ENERGY.search(heading)) and not is_error(heading) and not is_no_energy(heading)


def may_name_values(heading: str) -> bool:
    """Returns whether it names values, or is a letter that may as well name a coordinate."""
    return names_values(heading) or bool(_SYMBOL.match(heading) and not is_error(heading))


def is_index(heading: str) -> bool:
    return bool(_INDEX.fullmatch(heading))


def is_time(heading: str) -> bool:
    return bool(_TIME.match(heading))


def energy_unit(text: str) -> str | None:
    found = [unit for unit, pattern in _UNITS.items() if re.search(pattern, text, re.I)]
    return found[0] if len(found) == 1 else None
