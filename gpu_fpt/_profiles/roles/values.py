"""Finds the column of the values, or says why none can be taken."""

from gpu_fpt._profiles import headings as words
from gpu_fpt._profiles.headings import Heading
from gpu_fpt._profiles.quantities import Quantity, Suspicion, quantity_of
from gpu_fpt._profiles.roles.candidates import NAMING_ERRORS, NAMING_VALUES, Candidates


def _named(table: Candidates) -> list[int]:
    """Returns the columns with the best claim by their headings. An energy goes before a D."""
    named = table.of(*NAMING_VALUES)
    if any(words.names_energy(table.headings[c]) for c in named):
        named = [c for c in named if not words.names_diffusion(table.headings[c])]
    named = [c for c in named if table.kinds[c] is Heading.VALUES] or named
    return [c for c in named if words.names_free_energy(table.headings[c])] or named


def _ambiguity(table: Candidates, options: list[int], title: Suspicion | None) -> str:
    """Says why none of the options can be taken for the values, and what may be done."""
    headings, coordinates = [table.headings[c] for c in options], table.roles.coordinates
    are_named, may_be_vector = bool(_named(table)), len(options) == len(coordinates) > 1
    quantity = quantity_of(headings[0])
    if may_be_vector and all(map(words.names_component, headings)):
        quantity = Quantity.GRADIENT
    if quantity:
        headed = Suspicion(quantity, f"its columns are headed {table.name(*options[:4])}")
        return f"it holds no free energy: {headed}"
    if title and not are_named:
        return f"it holds no free energy: {title}"
    choices = " or ".join(f"column={table.name(c)}" for c in options[:4])
    advice = f"pass {choices} (numbers count from 0)"
    if not are_named:
        advice = f"if one is a free energy or a diffusion coefficient, {advice}"
    if not table.is_headed and may_be_vector:
        advice = f"they may be the components of a force, to be integrated first; {advice}"
    elif not table.is_headed and not table.numbers.is_even(coordinates[0]):
        advice = f"this may be a matrix without coordinates, which must be added; {advice}"
    fault = "columns are not coordinates, and no header says which holds the values"
    return f"{len(table.free)} {fault}; {advice}"


def values_of(table: Candidates, title: Suspicion | None, first_wins: bool) -> int:
    """Returns the column of the values. The last two arguments are those of `assign`."""
    if not (rest := table.but(*NAMING_ERRORS)):
        raise table.none_left("values")
    named = _named(table)
    if len(named) == 1 or len(rest) == 1 or first_wins:
        return (named or rest)[0]
    if not (table.is_headed or title) and (table.roles.is_wham or table.are_value_and_error()):
        return rest[0]
    options = named or [c for c in rest if table.kinds[c] is not Heading.OTHER] or rest
    # What comes first and has errors is the file's subject, and the rest goes with it.
    if options[0] == rest[0] and rest[0] + 1 in table.of(*NAMING_ERRORS):
        return rest[0]
    raise table.refusal(_ambiguity(table, options, title))


def _is_rival(table: Candidates, values: int, other: int) -> bool:
    """Returns whether another column may be the free energy, for all that the headings say."""
    heading, kind = table.headings[values], table.kinds[other]
    if kind not in (*NAMING_VALUES, Heading.UNKNOWN) or table.numbers.points([other]) < 2:
        return False
    if words.names_diffusion(table.headings[other]):
        return False
    if words.differenced(heading):
        return table.numbers.may_be_errors(values, other)
    if words.names_free_energy(heading) or words.bare(heading) in ("F", "G"):
        return False
    if kind is Heading.UNKNOWN:  # a unit does not say which energy, nor a letter that it is one
        is_weak = table.kinds[values] is Heading.SYMBOL or words.names_diffusion(heading)
        return is_weak and not table.numbers.is_even(other)
    return kind is Heading.SYMBOL and words.bare(table.headings[other]) in ("F", "G", "W", "A")


def doubt_about_values(table: Candidates, values: int) -> str | None:
    """Returns a warning if the heading of the values does not rule out another column."""
    rivals = [c for c in table.free if c != values and _is_rival(table, values, c)]
    if not rivals or table.kinds[values] not in NAMING_VALUES:
        return None
    choices = " or ".join(f"column={table.name(c)}" for c in [values, *rivals[:3]])
    return (
        f"{table.name(values)} is taken as the values, but {table.name(*rivals[:3])} may be the "
        f"free energy; pass {choices}"
    )
