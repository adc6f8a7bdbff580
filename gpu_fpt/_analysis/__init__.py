"""Answers to a stated accuracy: solve, estimate, study and plots."""
