"""The accuracy that the user asked for, and the one test of whether it is reached."""

import dataclasses
from dataclasses import dataclass

from gpu_fpt._checks import positive
from gpu_fpt._errors import InputError
from gpu_fpt._estimate.refinement.bias import Bound


@dataclass(frozen=True)
class Tolerance:
    """The error that an answer may have.

    Every decision to stop or to sample more goes through `allowed`. `relative` is read directly
    only for what is chosen before any mean is known: which features and rare regions matter, how
    accurate `solve` must be, and the precision.
    """

    relative: float

    @classmethod
    def checked(cls, rtol: float) -> "Tolerance":
        """Makes a tolerance from the user's argument, or refuses it."""
        if not positive("rtol", rtol) < 1:
            raise InputError(
                f"rtol is a fraction of the answer, such as 0.01, and must be below 1, not {rtol}"
            )
        return cls(float(rtol))

    def allowed(self, value: float) -> float:
        """Returns the largest error that an answer of this size may have."""
        return self.relative * value

    def is_met(self, mean: Bound) -> bool:
        """Tells whether a mean is accurate enough."""
        return bool(mean.error <= self.allowed(mean.value))

    def at_least(self, relative: float) -> "Tolerance":
        """Returns a looser goal, such as that of a pilot run, unless this one is looser already."""
        return dataclasses.replace(self, relative=max(self.relative, relative))

    def __str__(self) -> str:
        return f"rtol = {self.relative:g}"
