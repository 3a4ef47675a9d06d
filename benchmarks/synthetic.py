"""Generated networks and limits, which the solver's tuning has not seen."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .cases import Case

# In the street grid, every fifth line is an arterial and every twentieth a motorway: capacity and km/h of each.
ROADS = {1: (600.0, 35.0), 5: (1800.0, 55.0), 20: (5400.0, 90.0)}
BLOCK_KM, TRIPS_PER_ZONE, MEAN_TRIP_KM = 0.5, 600.0, 6.0


def region(zones_across: int, seed: int = 0) -> Case:
    """A square of streets with a zone to every six junctions, and gravity demand between nearly all zones."""
    rng, side, zones = np.random.default_rng(seed), round(2.4 * zones_across), zones_across**2
    node = zones + 1 + np.arange(side * side).reshape(side, side)
    line = np.repeat(np.arange(side), side - 1)
    capacity, speed = np.array([ROADS[max(every for every in ROADS if number % every == 0)] for number in line + 2]).T
    streets = pd.concat(
        pd.DataFrame({"a_node": tail.ravel(), "b_node": head.ravel(), "capacity": capacity, "speed": speed})
        for grid in (node, node.T)
        for tail, head in ((grid[:, :-1], grid[:, 1:]), (grid[:, 1:], grid[:, :-1]))
    )
    streets["free_flow_time"] = 60 * BLOCK_KM * rng.uniform(0.7, 1.3, len(streets)) / streets.pop("speed")
    place = np.column_stack(np.divmod(rng.choice(side * side, zones, replace=False), side))
    place = place[np.lexsort((place[:, 1], place[:, 0] // 12))]  # real zones are numbered by district
    ends = np.arange(1, zones + 1), node[place[:, 0], place[:, 1]]
    connectors = [
        pd.DataFrame({"a_node": a, "b_node": b, "capacity": 1e5, "free_flow_time": 1.0}) for a, b in (ends, ends[::-1])
    ]
    links = pd.concat([streets, *connectors], ignore_index=True)
    links = links.assign(link_id=links.index + 1, direction=1, b=0.15, power=4.0, limit=np.nan)

    size = rng.lognormal(0, 0.6, zones)
    kilometres = BLOCK_KM * np.abs(place[:, None] - place).sum(axis=2)
    pull = size * np.exp(-2 * kilometres / MEAN_TRIP_KM / 1.5) * (rng.random((zones, zones)) < 0.94)
    np.fill_diagonal(pull, 0)
    return Case(links, pull * (TRIPS_PER_ZONE * size / size.mean() / pull.sum(axis=1))[:, None], True)


def random_limits(case: Case, count: int, seed: int) -> Case:
    """Hold `count` busy links to 70 to 100% of their unlimited flow, but raise those that the demand cannot spare."""
    rng, free = np.random.default_rng(seed), case.with_limits(np.nan).assignment(1e-3)
    free.execute()
    flow, links = free.results().PCE_AB.to_numpy(), case.links
    streets = np.minimum(links.a_node, links.b_node) > len(case.demand) * case.blocked
    busy = np.flatnonzero(streets & (flow > np.median(flow[streets & (flow > 0)])))
    chosen, limit = rng.choice(busy, min(count, len(busy)), replace=False), np.full(len(flow), np.nan)
    limit[chosen] = flow[chosen] * rng.uniform(0.7, 1.0, len(chosen))

    trial = case.with_limits(limit).assignment(1e-3)
    mean_trip = flow @ links.free_flow_time / case.demand.sum()
    trial.set_overflow("exceed", max_delay=mean_trip)
    trial.execute()
    carried = trial.results().PCE_AB.to_numpy()
    return replace(case, links=links.assign(limit=np.where(carried > limit * 1.0001, carried * 1.02, limit)))
