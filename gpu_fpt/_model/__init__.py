"""`Problem` and its checks.

Others take `Problem`, its `_system`, and `checked_problem`. A new argument begins here.
"""
