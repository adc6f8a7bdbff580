"""The command line and problem files.

Nothing imports from here but the entry point.
"""
