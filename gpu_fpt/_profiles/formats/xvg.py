"""Grace files, as gmx wham and gmx awh write them."""

import re

from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.layout import Choice, Layout
from gpu_fpt._profiles.formats.plain import layout_of
from gpu_fpt._profiles.headings import is_no_energy, is_time

_QUOTED = re.compile(
    r'@\W*(title|[xy]axis\W+label|s\d+\W+legend|legend\W+string\W+\d+)\W*?"+([^"]*)'
)


def recognise(columns: Columns, choice: Choice) -> Layout | None:
    """Returns the layout of an XVG file, or None if this is not one."""
    directives = [(line, text) for line, text in columns.header if text.lstrip('"').startswith("@")]
    if not directives:
        return None
    said, headings = {}, [""] * columns.width
    for line, text in directives:
        if re.search(r"title\W+(Density of states|Umbrella histograms)", text, re.I):
            remedy = "run gmx wham without -nolog, and read its profile"
            raise columns.error(line, f"this is a density, not an energy; {remedy}")
        if found := _QUOTED.search(text):
            said[found[1][0]] = found[2]
            if (series := re.search(r"\d+", found[1])) and int(series[0]) < columns.width - 1:
                headings[int(series[0]) + 1] = found[2]
    headings[0] = said.get("x") or "x"
    has_errors = any("xydy" in text for _, text in directives)
    if columns.width == 2 + has_errors:
        headings[1] = headings[1] or said.get("y", "")
        if is_no_energy(said.get("t", "")) and not is_time(headings[0]):
            headings[1] = f"{said['t']} {headings[1]}".strip()
        layout = Layout("Grace", [0], 1, 2 if has_errors else None, headings)
    else:
        layout = layout_of("Grace", columns, headings if any(headings[1:]) else (), choice)
    layout.names, layout.label = {}, said.get("y", "")
    return layout
