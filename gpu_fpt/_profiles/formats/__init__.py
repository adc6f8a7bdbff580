"""One small file a format. To add one, write its file and list it here.

One of columns has `recognise`, which gives a `Layout`, a `Table`, or None for another's file.
Any other has `claims`, which sees the start of the text, and `read`, which gives a `Table`.
"""

from gpu_fpt._profiles.formats import colvars, cube, matrix, mcdiff, opendx, plain, plumed, xpm, xvg

GRIDS = (
    (xpm.claims, xpm.read),
    (opendx.claims, opendx.read),
    (cube.claims, cube.read),
    (mcdiff.claims, mcdiff.read),
)
# The first that recognises a file reads it. Plain columns take any.
FORMATS = (plumed.recognise, colvars.recognise, xvg.recognise, matrix.recognise, plain.recognise)
