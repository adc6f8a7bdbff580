"""Accuracy against cost.

Others take `study`, `Study` and `StudyRow`.
"""
