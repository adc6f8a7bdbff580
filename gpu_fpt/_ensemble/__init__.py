"""`simulate`: chunks, mergeable statistics, results, checkpoints and executors.

Others take `simulate`, or `sample` with its `Hardware` and `Options`, and `Result`.
"""
