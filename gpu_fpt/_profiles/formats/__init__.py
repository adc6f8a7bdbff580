"""One small file a format. Its `recognise` gives a `Layout`, or None for another's file.

To add a format, write its file and list it here.
"""

from gpu_fpt._profiles.formats import colvars, plain, plumed, xvg

# The first that recognises a file reads it. Plain columns take any.
FORMATS = (plumed.recognise, colvars.recognise, xvg.recognise, plain.recognise)
