"""A finished run."""

from dataclasses import dataclass

from ..model.definition import Model
from ..solver.equilibrium import Solution
from ..solver.jit import Floats


@dataclass(frozen=True, eq=False)
class Run:
    model: Model
    solution: Solution
    core_flow: tuple[Floats, ...]  # by class: links by cores, in vehicles
    has_paths: bool = True  # AequilibraE's own solver keeps none

    @property
    def target_gap(self) -> float:
        return self.model.settings.gap

    @property
    def flow(self) -> Floats:
        """By link, in PCE, preload included."""
        return self.solution.class_flow.sum(axis=0) + self.model.problem.preload

    @property
    def queue_delay(self) -> Floats:
        """By link, its groups' delays included."""
        return self.model.problem.link_delay(self.solution.delay)

    @property
    def congested_time(self) -> Floats:
        return self.solution.time + self.queue_delay
