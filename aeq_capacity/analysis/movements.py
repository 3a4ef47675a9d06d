"""The flow on each turn, whether or not the solver has a link for it."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..errors import InputError, others
from ..model.legs import TURN_NODES, Legs, position_in
from ..solver.jit import Flags, Floats, Ints
from .likely import likely_of, onward_flows
from .run import Run

# What `turn_flows()` leaves out.
DETAILS = ["banned", "named", "delay", "from_link", "to_link"]
# No class's column may take these names, of which the last are those of the map and the GIS layer.
RESERVED = (*TURN_NODES, "flow", "limit", "queue_delay", "queue", *DETAILS, "style", "band", "fid", "geom")


def _chosen_nodes(legs: Legs, nodes: Iterable[int] | int | None) -> Flags:
    if nodes is None:
        return np.ones(len(legs.nodes), bool)
    given = pd.Series(list(nodes) if isinstance(nodes, Iterable) and not isinstance(nodes, str) else [nodes])
    if (unknown := ~given.isin(legs.nodes) | given.map(lambda node: isinstance(node, bool))).any():
        raise InputError(
            f"There is no node {given[unknown].tolist()[0]!r} on a link that a class may use"
            f"{others(int(unknown.sum()), 'node')}. Give a list of node ids, or None for all."
        )
    return np.isin(legs.nodes, given.to_numpy(np.int64))


def _passable(run: Run, legs: Legs) -> Flags:
    if junctions := run.model.junctions:
        return junctions.passable
    classes = zip(run.model.demands, run.model.problem.classes, strict=True)
    return ~np.logical_and.reduce([np.isin(legs.nodes, each.zones) & trips.network.blocked for each, trips in classes])


def _vehicles(run: Run, trip_class: int, legs: Legs, turns: Ints) -> Floats:
    """A turn is a link of the solver's, or else the step from one of the user's links straight to another."""
    links, junctions = len(run.model.links), run.model.junctions
    first, second, flow = onward_flows(run, trip_class)
    direct, onward = np.maximum(first, second) < links, flow.sum(axis=1)
    made, vehicles = legs.turn(legs.of_link[first[direct]], legs.of_link[second[direct]]), onward[direct]
    if junctions:
        own = run.core_flow[trip_class].sum(axis=1)
        if split := likely_of(run).split:
            own = np.where(split.loose, np.bincount(second, onward, len(own)), own)
        made, vehicles = np.r_[made, junctions.turn], np.r_[vehicles, own[links:]]
    row = position_in(turns, made)
    return np.bincount(row[row >= 0], vehicles[row >= 0], len(turns)).astype(float)


def _column_names(classes: list[str]) -> list[str]:
    """SQLite's columns are blind to case."""
    taken, names = {*RESERVED, *(name.casefold() for name in classes)}, []
    for name in classes:
        if name.casefold() in RESERVED:
            while name.casefold() in taken:
                name = f"class_{name}"
        names.append(name)
    return names


def _table(run: Run, legs: Legs) -> pd.DataFrame:
    model, junctions, links = run.model, run.model.junctions, len(run.model.links)
    named = junctions.named if junctions else np.zeros(0, np.int64)
    turns = legs.turns_at(_passable(run, legs))
    turns = turns[~legs.is_uturn(turns) | np.isin(turns, named) | bool(junctions and junctions.allow_uturns)]
    place = position_in(named, turns)

    def of_named(values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.append(values[: len(named)], otherwise)[place]

    vehicles = [_vehicles(run, index, legs, turns) for index in range(len(model.demands))]
    limit, queue, (before, after) = of_named(model.problem.limit[links:], np.inf), run.queue, legs.legs_of(turns)
    columns = {
        **dict(zip(TURN_NODES, legs.nodes_of(turns).T, strict=True)),
        "flow": sum(demand.pce * flow for demand, flow in zip(model.demands, vehicles, strict=True)),
        "limit": np.where(np.isfinite(limit), limit, np.nan),
        "queue_delay": of_named(run.queue_delay[links:], 0.0),
        **({} if queue is None else {"queue": of_named(queue[links:], 0.0)}),
        **dict(zip(_column_names([demand.name for demand in model.demands]), vehicles, strict=True)),
        "banned": of_named(np.all(np.isinf(junctions.penalty), axis=0), False) if junctions else False,
        "named": place >= 0,
        "delay": of_named(run.solution.time[links:], 0.0),  # a signal's, and the least penalty of any class
        "from_link": legs.link[before],
        "to_link": legs.link[after],
    }
    return pd.DataFrame(columns).sort_values(["via_node", "from_node", "to_node"], ignore_index=True)


_TABLES: WeakKeyDictionary[Run, pd.DataFrame] = WeakKeyDictionary()


def movements(run: Run, nodes: Iterable[int] | int | None = None) -> pd.DataFrame:
    """Every turn at these nodes, by node. A U-turn is listed only if it is allowed, or named in a table."""
    legs = run.model.junctions.legs if run.model.junctions else Legs(run.model.links)
    chosen = legs.nodes[_chosen_nodes(legs, nodes)]
    if run not in _TABLES:  # it takes a pass over all routes, and scripts ask for one junction after another
        _TABLES[run] = _table(run, legs)
    return _TABLES[run][_TABLES[run].via_node.isin(chosen)].reset_index(drop=True)


def at_junctions(run: Run) -> pd.DataFrame:
    """The movements worth drawing: at nodes that a table names, or where traffic joins or parts."""
    table = movements(run)
    used = table[table.flow > 0]
    meets = used.duplicated(["via_node", "from_node"]) | used.duplicated(["via_node", "to_node"])
    is_coded = table.via_node.isin(table.via_node[table.named])
    return table[is_coded | (table.via_node.isin(used.via_node[meets]) & (table.flow > 0))].reset_index(drop=True)


def turn_flows(run: Run, nodes: Iterable[int] | int | None = None) -> pd.DataFrame:
    return movements(run, nodes).drop(columns=DETAILS)
