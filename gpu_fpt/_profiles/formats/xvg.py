"""Grace files, as gmx wham writes them."""

import re

from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.layout import Layout


def recognise(columns: Columns, column_given: bool) -> Layout | None:
    directives = [(line, text) for line, text in columns.header if text.lstrip('"').startswith("@")]
    for line, text in directives:
        if re.search(r"title\W+(Density of states|Umbrella histograms)", text, re.I):
            raise columns.error(
                line,
                "this is a density, not an energy; run gmx wham without -nolog, "
                "and read its profile",
            )
    has_errors = any("xydy" in text for _, text in directives)
    return Layout(1, 1) if directives and columns.values.shape[1] == 2 + has_errors else None
