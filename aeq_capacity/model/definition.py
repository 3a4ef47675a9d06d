"""The one value that defines a run: the solver's problem, how to solve it, and the names of its parts."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InputError
from ..solver.jit import Flags, Floats, Ints
from ..solver.methods.method import Settings
from ..solver.problem import Problem
from ..solver.routing.router import Router
from .algorithms import Algorithm
from .junctions import Junctions
from .legs import TURN_NODES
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
    junctions: Junctions | None = None  # with turns, the problem has more links than `links`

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

    @property
    def is_turn(self) -> Flags:
        """By link of the solver's: whether it is none of the user's."""
        return np.arange(self.problem.links) >= len(self.links)

    def padded(self, link_values: np.ndarray) -> np.ndarray:
        """From the user's links to the solver's, with zeros for turns."""
        extra = np.zeros((self.problem.links - len(link_values), *link_values.shape[1:]), link_values.dtype)
        return np.concatenate([link_values, extra])

    def own_penalty(self, trip_class: int) -> Floats:
        """By link: what a class's turn penalty adds to the least of any class. The solver has it as a fixed cost."""
        return np.where(self.is_turn, self.problem.classes[trip_class].fixed_cost, 0)

    def road_of(self, links: Ints) -> Ints:
        """The user's link on which the queue for each of these stands: itself, or a turn's approach."""
        roads, is_turn = links.copy(), links >= len(self.links)
        if self.junctions:
            roads[is_turn] = self.junctions.roads(links[is_turn])[0]
        return roads

    def worst_by_road(self, values: Floats) -> Floats:
        """From the solver's links to the user's: the greatest of a link's own value and those of its named turns."""
        worst = values[: len(self.links)].copy()
        if self.junctions:
            turns = len(self.links) + np.arange(len(self.junctions.named))
            with np.errstate(invalid="ignore"):  # NaN is unknown, and stays so
                np.maximum.at(worst, self.road_of(turns), values[turns])
        return worst

    def label(self, constraint: int) -> str:
        if constraint >= self.problem.links:
            return f"group '{self.group_names[constraint - self.problem.links]}'"
        if self.junctions and constraint >= len(self.links):
            is_turn = self.junctions.turn[constraint - len(self.links)] >= 0
            return f"turn {self.junctions.label(constraint)}" if is_turn else "the way into or out of a zone"
        return f"link {self.links.label(constraint)}"

    def names(self, constraints: Ints, streets: np.ndarray | None = None) -> np.ndarray:
        """A group's name, a link's street, or a turn's two. `streets`, by link, stand in for the model's own."""
        streets = self.street_names if streets is None else streets
        names = np.full(len(self.problem.limit), "", object)
        names[: len(self.links)], names[self.problem.links :] = "" if streets is None else streets, self.group_names
        if self.junctions:
            turns = constraints[(constraints >= len(self.links)) & (constraints < self.problem.links)]
            pairs = zip(*(names[roads] for roads in self.junctions.roads(turns)), strict=True)
            names[turns] = [" to ".join(dict.fromkeys(filter(None, pair))) for pair in pairs]
        return names[constraints]

    def identify(self, constraints: Ints) -> pd.DataFrame:
        """The first columns of any table of constraints. Only a link has an id and a direction, and a turn nodes."""
        sizes = [len(self.links), self.problem.links - len(self.links), len(self.group_names)]
        kind = np.repeat(["link", "turn", "group"], sizes)[constraints]
        columns = {
            "kind": kind,
            "link_id": pd.Series(self.links.link_id, dtype="Int64").reindex(constraints).array,
            "direction": pd.Series(self.links.direction, dtype="Int64").reindex(constraints).array,
        }
        if self.junctions:
            nodes = np.zeros((3, len(constraints)), np.int64)
            nodes[:, kind == "turn"] = self.junctions.nodes(constraints[kind == "turn"]).T
            columns |= {name: pd.arrays.IntegerArray(nodes[at], kind != "turn") for at, name in enumerate(TURN_NODES)}
        return pd.DataFrame(columns | {"name": pd.array(self.names(constraints), "str")})
