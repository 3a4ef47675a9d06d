"""The solver's problem together with the names that users know its parts by, and a finished run of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .errors import InputError
from .links import Links
from .solver.equilibrium import Solution
from .solver.jit import Floats, Ints
from .solver.problem import Problem
from .solver.router import Router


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
    problem: Problem
    router: Router
    links: Links
    demands: tuple[Demand, ...]
    street_names: np.ndarray | None
    group_names: tuple[str, ...]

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


@dataclass(frozen=True, eq=False)
class Run:
    model: Model
    solution: Solution
    target_gap: float
    core_flow: tuple[Floats, ...]  # by class: links by cores, in vehicles
    has_paths: bool = True  # AequilibraE's own solver keeps none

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
