"""The one value that defines a run: the solver's problem, how to solve it, and the names of its parts."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InputError
from ..solver.jit import Floats, Ints
from ..solver.methods.method import Settings
from ..solver.problem import Problem
from ..solver.routing.router import Router
from .algorithms import Algorithm
from .limits import LinkLimits
from .links import Links
from .policies import Period


@dataclass(frozen=True, eq=False)
class Demand:
    """One class's trips, in vehicles."""

    name: str
    pce: float
    zones: Ints
    cores: tuple[str, ...]
    trips: Floats  # the solver's pairs by cores
    left_out: dict[str, tuple[Ints, Ints, Floats]]  # "intrazonal" and "unreachable": origins, destinations and trips

    @property
    def vehicles_per_pce(self) -> Floats:
        """Pairs by cores. A class's cores see the same costs, so they share each pair's paths in proportion."""
        return self.trips / (self.pce * self.trips.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Model:
    """It holds nothing of AequilibraE's, so it can be sent to another machine. Other runs are `replace`d copies."""

    problem: Problem
    links: Links
    demands: tuple[Demand, ...]
    street_names: np.ndarray | None
    group_names: tuple[str, ...]
    limit_source: LinkLimits | None  # for messages
    algorithm: Algorithm
    settings: Settings
    cores: int
    period: Period | None = None
    metres: Floats | None = None  # by link: its length; NaN where that is not known
    lanes: Floats | None = None  # likewise

    @property
    def time_unit(self) -> str | None:
        return self.period.unit if self.period else None

    @cached_property
    def router(self) -> Router:
        return Router([trips.network for trips in self.problem.classes], self.cores)

    def __getstate__(self) -> dict[str, object]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def without_limits(self) -> "Model":
        problem = replace(
            self.problem,
            limit=np.full_like(self.problem.limit, np.inf),
            max_delay=np.inf,
            max_cost=np.inf,
            period=np.inf,
        )
        return replace(self, problem=problem, limit_source=None)

    @property
    def zones(self) -> Ints:
        """For a matrix that holds several classes."""
        if any(not np.array_equal(demand.zones, self.demands[0].zones) for demand in self.demands):
            raise InputError("The classes cannot share one matrix file. Give their graphs the same centroids.")
        return self.demands[0].zones

    def label(self, constraint: int) -> str:
        if constraint < len(self.links):
            return f"link {self.links.label(constraint)}"
        return f"group '{self.group_names[constraint - len(self.links)]}'"

    def identify(self, constraints: Ints) -> pd.DataFrame:
        """The first columns of any table of constraints. A group has a name, and no id or direction."""
        groups = len(self.group_names)
        streets = np.full(len(self.links), "") if self.street_names is None else self.street_names
        link_id = pd.Series(self.links.link_id, dtype="Int64").reindex(constraints)
        direction = pd.Series(self.links.direction, dtype="Int64").reindex(constraints)
        names = np.concatenate([streets.astype(object), np.array(self.group_names, object)])
        return pd.DataFrame(
            {
                "kind": np.repeat(["link", "group"], [len(self.links), groups])[constraints],
                "link_id": link_id.array,
                "direction": direction.array,
                "name": pd.array(names[constraints], "str"),
            }
        )
