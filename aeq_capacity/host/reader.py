"""Turns an assignment's set-up into the solver's problem."""

from dataclasses import dataclass, field

import numpy as np
from aequilibrae.paths import TrafficClass
from scipy.sparse import csr_array, vstack

from ..errors import warn
from ..interactions import InteractionTable
from ..limits import GroupLimit, LinkLimits
from ..model import Model
from ..solver.jit import Floats
from ..solver.problem import DelayFunction, Problem
from ..solver.router import Router
from .demand import read_class
from .graphs import Graphs


@dataclass(frozen=True)
class Additions:
    """What this package adds to AequilibraE's set-up, as the user gave it."""

    limits: LinkLimits | None = None
    groups: tuple[GroupLimit, ...] = ()
    interactions: InteractionTable | None = None
    overflow: dict[str, float] = field(default_factory=dict)  # `max_delay` or `max_cost`

    def resolve(self, graphs: Graphs) -> tuple[Floats, csr_array, csr_array | None]:
        """The limits by constraint, the groups' weights, and the interactions' weights."""
        links = graphs.links
        limit = np.full(len(links), np.inf)
        if self.limits:
            limit = self.limits.resolve(links, lambda name: graphs.field(name, must_agree=True))
        groups = vstack([csr_array((0, len(links))), *(group.resolve(links) for group in self.groups)], "csr")
        interactions = self.interactions.resolve(links) if self.interactions else None
        return np.r_[limit, [group.limit for group in self.groups]], groups, interactions

    def describe(self) -> dict[str, object]:
        return {
            "Limits": self.limits.describe() if self.limits else None,
            "Group limits": {group.name: group.limit for group in self.groups},
            "Interactions": len(self.interactions.table.cells) if self.interactions else 0,
            "Overflow": self.overflow or "raise",
        }


def read_model(
    classes: list[TrafficClass], graphs: Graphs, vdf: DelayFunction, preload: Floats, additions: Additions, cores: int
) -> Model:
    limit, groups, interactions = additions.resolve(graphs)
    if additions.limits and np.isinf(limit[: len(graphs.links)]).all():
        warn(f"No link has a limit: '{additions.limits.origin}' is empty or infinite throughout. Fill it in.")
    router = Router(graphs.networks, cores)
    read = [read_class(item, graphs, graphs.networks[at], router.reachable(at)) for at, item in enumerate(classes)]
    trip_classes, demands = zip(*read, strict=True)
    problem = Problem(trip_classes, vdf, preload, limit, groups, interactions, **additions.overflow)
    names = tuple(group.name for group in additions.groups)
    return Model(problem, router, graphs.links, demands, graphs.street_names(), names)
