"""The solution methods, which move flow between paths and revise the delays."""

from .barrier import InnerPenalty
from .method import Method
from .multipliers import AugmentedLagrangian, DynamicPenalty
from .paper import PaperProcedure
from .queues import QueueEquilibrium
from .spillback import SpillbackEquilibrium

# The algorithms that a user can choose. A policy may run one of them by another method.
ALGORITHMS: dict[str, type[Method]] = {
    "dpf": DynamicPenalty,
    "dpf-basic": PaperProcedure,
    "alm": AugmentedLagrangian,
    "ipf": InnerPenalty,
}
METHODS = ALGORITHMS | {"queue": QueueEquilibrium, "spillback": SpillbackEquilibrium}
