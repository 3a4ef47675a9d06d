"""A finished run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.definition import Model
from ..solver.equilibrium import Solution
from ..solver.flows.forest import link_flows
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
        """By link, in PCE, preload included. With residual queues, it is what gets out."""
        return self.solution.class_flow.sum(axis=0) + self.model.problem.preload

    @property
    def wanted(self) -> Floats:
        """By link, in PCE: the flow of the paths that use it, however much of that is held up."""
        queues = self.solution.queues
        return queues.wanted if queues else self.solution.class_flow.sum(axis=0)

    @cached_property
    def chosen(self) -> Floats:
        """Classes by links, in PCE: `wanted` for each class. With residual queues it is summed from the paths."""
        if not self.solution.queues:
            return self.solution.class_flow
        flow = np.zeros_like(self.solution.class_flow)
        for block in self.solution.blocks:
            flow[block.trip_class] += link_flows(block.paths, flow.shape[1])
        return flow

    @property
    def vehicles(self) -> Floats:
        """By link: the assigned vehicles that chose it."""
        return np.array([1 / demand.pce for demand in self.model.demands]) @ self.chosen

    @property
    def delayed_vehicles(self) -> Floats:
        """By link: those that bear its delay. A PCE of preload is one, except that residual queues never hold it."""
        return self.vehicles + self.model.problem.preload * (not self.solution.queues)

    @property
    def queue(self) -> Floats | None:
        """By link, in PCE: what is left at the period's end, or else the standing queue. It needs a period."""
        problem, queues, own_delay = self.model.problem, self.solution.queues, self.solution.delay[: len(self.flow)]
        if queues:
            return queues.entering * (1 - queues.share)
        if self.model.period is None:
            return None
        served = np.where(own_delay > 0, problem.limit[: problem.links], 0)
        return (own_delay * served + (self.queue_delay - own_delay) * self.flow) / self.model.period.length

    @property
    def queue_delay(self) -> Floats:
        """By link, its groups' delays included."""
        return self.model.problem.link_delay(self.solution.delay)

    @property
    def congested_time(self) -> Floats:
        return self.solution.time + self.queue_delay

    def class_time(self, trip_class: int) -> Floats:
        """By link: the congested time, with the class's own turn penalties."""
        return self.congested_time + self.model.own_penalty(trip_class)
