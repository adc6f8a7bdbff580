"""Tables, and the files that hold them.

Others take `Profile`, `read_profile`, and a table's formula from `interpolation`. A new file format
is one small file in `formats`.
"""
