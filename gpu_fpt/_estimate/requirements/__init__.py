"""Finds what sampling must resolve, before any result is measured.

The requirements come from the landscape where there is one, and from pilot paths otherwise.
"""
