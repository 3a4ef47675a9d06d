"""The policy `queue`: a link lets out at most its limit, and the rest waits at its exit, taking up no space."""

from dataclasses import dataclass

from ...errors import InputError
from .steady_state import SoftPolicy


@dataclass(frozen=True)
class PointQueues(SoftPolicy):
    name, needs_period, holds_back = "queue", True, True

    def method(self, algorithm: str) -> str:
        if super().method(algorithm) == "dpf-basic":
            raise InputError("'dpf-basic' is the paper's procedure for hard limits, so it has no queues. Use 'dpf'.")
        return self.name
