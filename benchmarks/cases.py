"""The networks to solve, and their set-up as AequilibraE objects."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from aequilibrae.paths import TrafficAssignment, TrafficClass

from aeq_capacity import CapacityAssignment
from aeq_capacity.arrays import Floats
from aeq_capacity.commands.templates import builder
from aeq_capacity.formats.tntp import read_tntp
from aeq_capacity.host.memory import make_graph, make_matrix

MOST_ITERATIONS = 1000
POLICIES = ("queue", "exceed", "unserved")
# In minutes, for the overflow policies.
PERIOD, MAX_DELAY, MAX_COST = 60.0, 30.0, 180.0


@dataclass(frozen=True, eq=False)
class Case:
    """One-way links numbered from 1, with BPR fields and a `limit` that is NaN where there is none."""

    links: pd.DataFrame
    demand: Floats
    blocked: bool
    policy: str = "raise"
    metres: float = 1.0  # in a unit of the links' distance
    most_iterations: int = MOST_ITERATIONS

    @property
    def pairs(self) -> int:
        return int(np.count_nonzero(self.demand) - np.count_nonzero(self.demand.diagonal()))

    @property
    def has_queues(self) -> bool:
        return self.policy in ("queue", "spillback")

    def storage(self) -> pd.DataFrame:
        """A limited link has a lane for each 1,800 of capacity, and a queue takes 7.5 metres of a lane for each PCE."""
        lanes = (self.links.capacity / 1800).round().clip(1, 6)
        storage = (self.links.distance * self.metres * lanes / 7.5).clip(lower=1).where(self.links.limit.notna())
        return self.links[["link_id", "direction"]].assign(storage=storage, lanes=lanes)

    def with_limits(self, limit: float | Floats) -> "Case":
        return replace(self, links=self.links.assign(limit=limit))

    def at_capacity(self, policy: str) -> "Case":
        """Every road is limited to its capacity, and only centroid connectors are free."""
        is_road = np.minimum(self.links.a_node, self.links.b_node) > len(self.demand)
        return replace(self.with_limits(self.links.capacity.where(is_road)), policy=policy)

    def assignment(self, gap: float, algorithm: str = "dpf", **options: float) -> CapacityAssignment:
        """For "bfw" it is AequilibraE's own, which has no limits."""
        links, zones = self.links.copy(), np.arange(1, len(self.demand) + 1)
        if algorithm == "bfw":  # it refuses a zero time, and a beta under 1 even where alpha is 0
            links["free_flow_time"] = links.free_flow_time.clip(lower=1e-9)
            links.loc[links.b == 0, "power"] = 1.0
        graph = make_graph(links, zones, self.blocked)
        graph.set_graph("free_flow_time")
        assignment = TrafficAssignment() if algorithm == "bfw" else CapacityAssignment()
        cars = TrafficClass("car", graph, make_matrix(zones, {"trips": self.demand}))
        if "fixed_cost" in links and links.fixed_cost.any():
            cars.set_fixed_cost("fixed_cost")
        assignment.set_classes([cars])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("free_flow_time")
        assignment.rgap_target, assignment.max_iter = gap, self.most_iterations
        if algorithm != "bfw" and links.limit.notna().any():
            assignment.set_limits("limit")
            if self.has_queues:
                assignment.set_period(PERIOD)
            if self.policy == "spillback":
                assignment.set_storage(self.storage())
            most = {"exceed": {"max_delay": MAX_DELAY}, "unserved": {"max_cost": MAX_COST}}
            assignment.set_overflow(self.policy, **most.get(self.policy, {}))
        assignment.set_algorithm(algorithm, **options)
        return assignment


def hearn_case() -> Case:
    hearn = builder("hearn")
    return Case(hearn.links().assign(limit=lambda links: links.capacity), hearn.demand(), True)


def names_in(folder: Path) -> list[str]:
    """The subfolders that have a limits file, smallest network first."""
    found = [path.parent for path in folder.glob("*/*_limits.csv")]
    return [path.name for path in sorted(found, key=lambda path: (path / f"{path.name}_net.tntp").stat().st_size)]


def load(folder: Path, name: str, limits: bool = True) -> Case:
    """`NAME/NAME_{net,trips}.tntp` and `NAME_limits.csv`. The limits go with any `NAME_raised_net.tntp`."""
    stem = folder / name / name
    raised = Path(f"{stem}_raised_net.tntp")
    data = read_tntp(raised if limits and raised.exists() else f"{stem}_net.tntp", f"{stem}_trips.tntp")
    limit = data.links.link_id.map(pd.read_csv(f"{stem}_limits.csv", index_col="link_id").limit) if limits else np.nan
    return Case(data.links.assign(limit=limit), data.demand, data.blocked)
