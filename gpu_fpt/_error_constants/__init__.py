"""The constants that affect a stated error, with where each comes from. It holds no logic.

A comment above each constant says what it is, and has one of three marks:

- `Derived:` it follows from the reasoning that the comment gives.
- `Cited:` it comes from the source that the comment names.
- `Calibrated:` it is a safety factor or threshold, chosen so that the stated error holds in the
  benchmark that the comment names. Run that benchmark before and after changing it.

`tests/test_layout.py` checks that every constant has a mark, and that the benchmarks exist.
"""
