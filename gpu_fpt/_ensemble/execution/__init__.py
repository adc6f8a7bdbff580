"""Decides where chunks of walkers run: on threads, processes, GPUs or a Dask cluster.

The result of a run does not depend on that choice.
"""
