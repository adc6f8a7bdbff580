"""Chooses the progress coordinates along which the weighted ensemble is binned.

They come from minimum-energy paths to the targets, unless the user gives them. At low friction the
energy takes their place, and with no landscape the fixed points of the drift show the wells.
"""
