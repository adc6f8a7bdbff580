"""Turns C++ text into a loaded library, for the back ends and for `solve` alike.

It knows nothing of problems: `kernel_files` reads the text, and `compiler` builds and caches it.
"""
