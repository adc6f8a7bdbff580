"""Ensembles: chunks, statistics, results, checkpoints and executors."""
