"""Tables, and the files that hold them.

Others take `Profile`, `read_profile`, `read_starts`, and a table's formula from `interpolation`. A
new file format is one small file in `formats`.
"""
