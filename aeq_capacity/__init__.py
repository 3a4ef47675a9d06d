"""User-equilibrium traffic assignment with hard limits on links, for AequilibraE."""

from .errors import CapacityError, ConvergenceWarning, InfeasibleDemandError
from .path_ncp import CapacityAssignment

__all__ = ["CapacityAssignment", "CapacityError", "ConvergenceWarning", "InfeasibleDemandError"]
