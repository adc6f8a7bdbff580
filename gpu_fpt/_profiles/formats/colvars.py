"""The grids of Colvars and NAMD: the number of axes, then a line for each."""

from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.layout import Layout, header_number, split_words


def recognise(columns: Columns, column_given: bool) -> Layout | None:
    rows = [
        (line, split_words(text.lstrip('"')[1:]))
        for line, text in columns.header
        if text.lstrip('"').startswith("#")
    ]
    for index, (line, words) in enumerate(rows):
        if len(words) != 1 or not words[0].isdecimal() or len(words[0]) > 1:
            continue
        axes = rows[index + 1 : index + 1 + int(words[0])]
        if (
            len(axes) != int(words[0])
            or not axes
            or any(len(w) != 4 or w[3] not in "01" for _, w in axes)
        ):
            continue
        if columns.values.shape[1] != len(axes) + 1:
            raise columns.error(
                line, f"a {len(axes)}-D PMF has {len(axes) + 1} columns; is this a gradient?"
            )
        numbers = [[header_number(columns, n, word) for word in w] for n, w in axes]
        periods = [
            (low, low + width * count) if wraps else None for low, width, count, wraps in numbers
        ]
        return Layout(len(axes), len(axes), None, periods, [(round(row[2]),) for row in numbers])
    return None
