"""Works out which columns hold the coordinates, the values and their errors.

`assignment` does so in steps, each of which has a file. The coordinates are found `by_heading` if
the headings identify the column of values, and `by_position` if they do not.
"""
