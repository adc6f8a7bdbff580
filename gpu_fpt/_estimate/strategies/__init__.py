"""The ways in which `estimate` can reach an answer, one to a file.

`base.py` states what a strategy must do, and `../selection.py` says when each is used.
"""
