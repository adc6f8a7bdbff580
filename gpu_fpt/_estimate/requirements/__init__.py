"""The first stage of `estimate`: finds what sampling must resolve, before anything is measured.

`analysis.py` builds the `Requirements` that `records.py` defines. They come from the landscape
where there is one, and from the paths of pilot walkers otherwise.
"""
