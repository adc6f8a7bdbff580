"""The constants that bear on the error of the lattice with exact rates."""

# With reactions, a panel is split while it could change a probability, or the mean in proportion,
# by more than this. Derived: a thousand such panels add up to 1e-7, which is the rounding of the
# single precision that the table is stored in.
REACTION_ERROR = 1e-10
