"""Turns a problem into a Markov chain on a finite-volume grid.

It chooses the domain and the mesh, cuts the cells at boundaries, and assembles the rates.
"""
