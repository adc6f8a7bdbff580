"""Plain columns, and Grossfield's WHAM, with or without headings."""

import re
from collections.abc import Sequence
from typing import Any

from gpu_fpt._errors import InputError
from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.heading_rows import headings_of, unmatched_headings
from gpu_fpt._profiles.formats.layout import Choice, Layout, column_number
from gpu_fpt._profiles.headings import energy_unit
from gpu_fpt._profiles.quantities import Quantity, Suspicion, from_titles
from gpu_fpt._profiles.roles.assignment import assign
from gpu_fpt._profiles.roles.candidates import Roles
from gpu_fpt._profiles.roles.stray_rows import doubt_about_ends, drop_count_row


def _given(columns: Columns, headings: Sequence[str], choice: Choice) -> Roles:
    """Returns the numbers of the columns that the user named."""
    taken: list[int] = []

    def take(argument: str, given: Any) -> int:
        if (number := column_number(argument, columns, headings, given)) in taken:
            raise InputError(f"{argument}: column {number} of {columns.path} is named twice")
        taken.append(number)
        return number

    return Roles(
        [take("coordinates", given) for given in choice.coordinates or ()],
        None if choice.column is None else take("column", choice.column),
        None if choice.error_column is None else take("error_column", choice.error_column),
    )


def layout_of(
    format: str,
    columns: Columns,
    headings: Sequence[str],
    choice: Choice,
    title: Suspicion | None = None,
    first_wins: bool = False,
) -> Layout:
    """Works out which columns hold what. The last two arguments are those of `assign`."""
    roles = assign(columns, headings, _given(columns, headings, choice), title, first_wins)
    assert roles.column is not None
    names = {c: re.split(r"[\s(\[/]", heading)[0] for c, heading in enumerate(headings)}
    format = "WHAM" if roles.is_wham else format
    layout = Layout(format, roles.coordinates, roles.column, roles.error_column, headings, names)
    layout.may_be_padded, layout.title, layout.doubt = roles.is_wham, title, roles.doubt
    return layout


def recognise(columns: Columns, choice: Choice) -> Layout:
    """Returns the layout of any columns."""
    headings = headings_of(columns)
    folded = [heading.lower() for heading in headings]
    if folded[:2] == ["coor", "free"] or folded[:3] == ["x", "y", "free"]:
        free = folded.index("free")
        error = free + 1 if folded[free + 1 : free + 2] == ["+/-"] else None
        return Layout("WHAM", range(free), free, error, headings, may_be_padded=True)
    titles = [text for _, text in columns.header]
    title = from_titles(titles[:-1] if headings else titles)
    if title and title.quantity is Quantity.GRADIENT and not headings and choice.column is None:
        raise columns.error(1, f"it holds no free energy: {title}")
    dropped = None if headings else drop_count_row(columns)
    layout = layout_of("plain columns", columns, headings, choice, title)
    doubts = [dropped, layout.doubt]
    if len(layout.coordinates) == 1:
        doubts.append(doubt_about_ends(columns, layout.coordinates[0]))
    is_guessed = not headings and choice.column is None and layout.error_column is not None
    if is_guessed and (line := unmatched_headings(columns)):
        doubts.append(
            f"the words {line[:80]!r} cannot be matched to its {columns.width} columns, so column "
            f"{layout.column} is taken as the values and {layout.error_column} as their errors; "
            "pass column= (numbers count from 0), or put two spaces between the headings"
        )
    layout.doubt = "; also, ".join(filter(None, doubts)) or None
    stated = [text for text in titles if re.search(r"unit|energ|pmf", text, re.I)]
    layout.label = energy_unit(" ".join(stated)) or ""
    return layout
