"""Where every trip went: on which paths, or why on none."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from ..errors import remedy_for, warn
from ..model.definition import Demand, Model
from ..solver.flows.engine import Block
from ..solver.flows.forest import link_flows, sums, written_out
from ..solver.flows.loading import passing_flows
from ..solver.flows.paths import Paths, pair_of, path_sums
from ..solver.jit import Floats, Ints
from .likely import likely_of, travel_of
from .run import Run


def trip_table(
    name: str, cores: tuple[str, ...], origin: Ints, destination: Ints, trips: Floats, reason: str
) -> pd.DataFrame:
    """Rows of `unserved()`, from an array of pairs by cores."""
    pair, core = np.nonzero(trips)
    return pd.DataFrame(
        {
            "traffic_class": pd.array([name] * len(pair), "str"),
            "core": pd.array(np.array(cores, object)[core], "str"),
            "origin": origin[pair],
            "destination": destination[pair],
            "trips": trips[pair, core],
            "reason": pd.array([reason] * len(pair), "str"),
        }
    )


def _left_out_table(demand: Demand, reason: str) -> pd.DataFrame:
    return trip_table(demand.name, demand.cores, *demand.left_out[reason], reason)


class BlockTrips:
    """A block's paths with their pairs, and their flows in vehicles."""

    def __init__(self, model: Model, block: Block, shares: Floats) -> None:
        self.block, self.paths = block, block.paths
        trips = model.problem.classes[block.trip_class]
        self.pair = block.first_pair + pair_of(block.paths.pair_start)
        self.origin, self.destination = trips.origin[self.pair], trips.destination[self.pair]
        self.shed = block.paths.link[block.paths.last] >= model.problem.links
        self.vehicles = block.paths.flow[:, None] * shares[self.pair]  # paths by cores
        self._links, self._size = model.problem.links, len(model.problem.limit) + 1

    def sums(self, link_value: Floats) -> Floats:
        return sums(self.paths, np.pad(link_value, (0, self._size - self._links)))

    def load(self) -> Floats:
        """Links by cores."""
        flows = (np.ascontiguousarray(vehicles) for vehicles in self.vehicles.T)
        return np.column_stack(
            [link_flows(self.paths._replace(flow=flow), self._size)[: self._links] for flow in flows]
        )

    def passing(self, link_share: Floats) -> Floats:
        """Links by cores: the vehicles that get out, when each link lets out this share."""
        flows = (np.ascontiguousarray(vehicles) for vehicles in self.vehicles.T)
        return np.column_stack([passing_flows(self.paths._replace(flow=flow), link_share) for flow in flows])


def blocks_of(model: Model, blocks: list[Block], trip_class: int) -> Iterator[BlockTrips]:
    shares = model.demands[trip_class].vehicles_per_pce
    return (BlockTrips(model, block, shares) for block in blocks if block.trip_class == trip_class)


def _listed(run: Run, trip_class: int) -> Iterator[tuple[Ints, Ints, Paths]]:
    """Paths of vehicles that add up to the class's link flows, each with its pair and its core."""
    if likely_of(run).is_uniform or likely_of(run).split is None:  # then the solver's own do
        for part in blocks_of(run.model, run.solution.blocks, trip_class):
            path, core = np.nonzero((part.vehicles > 0) & ~part.shed[:, None])
            used = part.paths._replace(last=part.paths.last[path], flow=part.vehicles[path, core])
            yield part.pair[path], core, written_out(used)
    else:
        for travel in travel_of(run, trip_class):
            yield from travel.few_paths(run.model.problem.links)


def _class_paths(run: Run, trip_class: int) -> pd.DataFrame:
    model, demand = run.model, run.model.demands[trip_class]
    trips, signed_id = model.problem.classes[trip_class], model.padded(model.links.link_id * model.links.direction)
    link_cost = run.congested_time + trips.fixed_cost
    owners, numbers, routes = [np.zeros((0, 2), int)], [np.zeros((0, 2))], []
    for pair, core, used in _listed(run, trip_class):
        ids, start = signed_id[used.links], used.link_start
        if model.junctions:
            is_road = used.links < len(model.links)
            ids, start = ids[is_road], np.append(0, np.cumsum(is_road))[start]
        owners.append(np.column_stack([pair, core]))
        numbers.append(np.column_stack([used.flow, path_sums(used, link_cost)]))
        routes += [ids[first:last] for first, last in pairwise(start.tolist())]
    (pair, core), (flow, cost) = np.concatenate(owners).T, np.concatenate(numbers).T
    return pd.DataFrame(
        {
            "traffic_class": pd.array([demand.name] * len(flow), "str"),
            "core": pd.array(np.array(demand.cores, object)[core], "str"),
            "origin": demand.zones[trips.origin[pair]],
            "destination": demand.zones[trips.destination[pair]],
            "flow": flow,
            "cost": cost,
            "links": pd.Series(routes, dtype=object),
        }
    ).take(np.argsort(pair, kind="stable"))


def path_table(run: Run, classes: Iterable[int]) -> pd.DataFrame:
    return pd.concat([_class_paths(run, index) for index in classes], ignore_index=True)


def shed_trips(run: Run, trip_class: int) -> Floats:
    """Pairs by cores: the vehicles that stay at home rather than pay over `max_cost`."""
    shed = np.zeros_like(run.model.demands[trip_class].trips)
    if np.isfinite(run.model.problem.max_cost):
        for part in blocks_of(run.model, run.solution.blocks, trip_class):
            np.add.at(shed, part.pair[part.shed], part.vehicles[part.shed])
    return shed


def unserved_table(run: Run) -> pd.DataFrame:
    tables = []
    for index, (demand, trips) in enumerate(zip(run.model.demands, run.model.problem.classes, strict=True)):
        ends = demand.zones[trips.origin], demand.zones[trips.destination]
        tables += [
            *(_left_out_table(demand, reason) for reason in demand.left_out),
            trip_table(demand.name, demand.cores, *ends, shed_trips(run, index), "capacity"),
        ]
    return pd.concat(tables, ignore_index=True)


def unserved_cores(run: Run) -> dict[str, Floats]:
    table, cores = unserved_table(run), {}
    for demand in run.model.demands:
        position = pd.Index(demand.zones).get_indexer
        for core in demand.cores:
            rows = table[(table.traffic_class == demand.name) & (table.core == core)]
            trips = cores[f"{demand.name}_{core}"] = np.zeros((len(demand.zones),) * 2)
            trips[position(rows.origin), position(rows.destination)] = rows.trips
    return cores


def warn_of_unreachable(model: Model) -> None:
    if any(len(demand.left_out["unreachable"][0]) for demand in model.demands):
        lost = pd.concat(_left_out_table(demand, "unreachable") for demand in model.demands)
        worst = lost.iloc[int(np.argmax(lost.trips))]
        causes = "the turn bans, " * bool(model.junctions) + "the zones' connectors, one-way links"
        remedy = remedy_for(
            f"unserved() lists them. Check {causes}, modes, and set_blocked_centroid_flows().",
            f"Check {causes} and modes, and whether routes may pass through centroids.",
        )
        warn(
            f"{lost.trips.sum():,.6g} trips have no route and were not assigned, the most from zone {worst.origin} to "
            f"zone {worst.destination} in class '{worst.traffic_class}'. {remedy}"
        )
