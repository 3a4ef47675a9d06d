"""User-equilibrium traffic assignment with hard limits on links, for AequilibraE."""

from .commands.running import run_project
from .errors import CapacityError, ConvergenceWarning, InfeasibleDemandError
from .model.signals import signal_limits
from .path_ncp import CapacityAssignment, solve_variants
from .penalty import register, unregister
from .studies.variants import Variant

__all__ = [
    "CapacityAssignment",
    "CapacityError",
    "ConvergenceWarning",
    "InfeasibleDemandError",
    "Variant",
    "register",
    "run_project",
    "signal_limits",
    "solve_variants",
    "unregister",
]
