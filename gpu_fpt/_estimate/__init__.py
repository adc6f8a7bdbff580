"""`estimate`: a mean first-passage time to a stated error, by sampling.

`driver.py` runs the four stages: analyse (`requirements/`), select (`selection.py`), run a strategy
(`strategies/`), and check (`checks.py`). Start there.
"""
