"""First-passage times of Brownian particles, to a stated error, on GPUs and CPUs.

The public interface is what this module exports. Everything else is private.
"""

from gpu_fpt._association.rate import Association, association_rate
from gpu_fpt._ensemble.kernel_source import kernel_source
from gpu_fpt._ensemble.result import Result, load, merge
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._errors import (
    AccuracyWarning,
    BackendError,
    InputError,
    NoAnswerError,
    PerformanceWarning,
    StorageError,
)
from gpu_fpt._estimate.diagnostics import Diagnostic
from gpu_fpt._estimate.estimate import estimate
from gpu_fpt._estimate.result import Estimate
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._methods.spheres import Spheres
from gpu_fpt._model.problem import Problem
from gpu_fpt._model.units import thermal_energy
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._profiles.reading import read_profile
from gpu_fpt._solve.driver import solve
from gpu_fpt._solve.solution import Solution
from gpu_fpt._study.curve import Sweep
from gpu_fpt._study.study import Study, StudyRow, study
from gpu_fpt._study.sweep import sweep
from gpu_fpt._system.particles import Particles
from gpu_fpt._version import __version__

__all__ = [
    "AccuracyWarning",
    "Association",
    "BackendError",
    "Diagnostic",
    "Estimate",
    "InputError",
    "Langevin",
    "Lattice",
    "NoAnswerError",
    "Particles",
    "PerformanceWarning",
    "Problem",
    "Profile",
    "Result",
    "Solution",
    "Spheres",
    "StorageError",
    "Study",
    "StudyRow",
    "Sweep",
    "__version__",
    "association_rate",
    "estimate",
    "kernel_source",
    "load",
    "merge",
    "read_profile",
    "simulate",
    "solve",
    "study",
    "sweep",
    "thermal_energy",
]
