"""Reads a traffic class's trips and fixed costs."""

import numpy as np
from aequilibrae.paths import TrafficClass

from ..errors import InputError, SetupError, others, positive
from ..model.definition import Demand
from ..solver.jit import Flags, Floats, Ints
from ..solver.problem import Network, TripClass
from .graphs import Graphs


def _matrix(item: TrafficClass) -> Floats:
    """Zones by zones by cores. It may be the user's own memory, so it is only read."""
    matrix, zones = item.matrix, item.graph.centroids
    if matrix.matrix_view is None or not matrix.view_names:
        raise SetupError(
            f"The matrix of class '{item._id}' has no cores chosen. Call matrix.computational_view([...])."
        )
    if not np.array_equal(matrix.index, zones):
        raise InputError(
            f"The zones of the matrix of class '{item._id}' are not its graph's centroids, in the same order. "
            "Call graph.prepare_graph(matrix.index)."
        )
    trips = np.asarray(matrix.matrix_view, float).reshape(len(zones), len(zones), len(matrix.view_names))
    if (faulty := ~((trips >= 0) & (trips < np.inf))).any():
        origin, destination, core = np.unravel_index(np.argmax(faulty), trips.shape)
        value = trips[origin, destination, core]
        raise InputError(
            f"The demand from zone {zones[origin]} to zone {zones[destination]} is {value:g} "
            f"in core '{matrix.view_names[core]}' of class '{item._id}'{others(faulty.sum(), 'cell')}. "
            "Demand must be finite and not negative: write 0 where there are no trips."
        )
    return trips


def _fixed_cost(item: TrafficClass, graphs: Graphs) -> Floats:
    """In units of time."""
    if not item.fixed_cost_field:
        cost, what = np.array(item.fixed_cost, float), f"The fixed_cost of class '{item._id}'"
        if len(cost) != len(graphs.links):  # left from before the graph was rebuilt
            return np.zeros(len(graphs.links))
    else:
        value_of_time = positive(item.vot, f"The value of time of class '{item._id}'")
        cost = graphs.own_field(item._id, item.fixed_cost_field) * item.fc_multiplier / value_of_time
        what = f"The fixed cost '{item.fixed_cost_field}' of class '{item._id}', times its multiplier,"
    cost[np.isnan(cost)] = 0
    graphs.links.refuse((cost < 0) | np.isinf(cost), cost, what, "It must be finite and not negative.")
    return cost


def read_class(item: TrafficClass, graphs: Graphs, network: Network, reachable: Flags) -> tuple[TripClass, Demand]:
    pce, trips = positive(item.pce, f"The PCE of class '{item._id}'"), _matrix(item)
    zones, cores = np.array(item.graph.centroids, np.int64), tuple(item.matrix.view_names)
    wanted, within = trips.any(axis=2), np.eye(len(zones), dtype=bool)
    left_out: dict[str, tuple[Ints, Ints, Floats]] = {}
    for reason, cells in (("intrazonal", within), ("unreachable", ~within & ~reachable)):
        origin, destination = np.nonzero(wanted & cells)
        left_out[reason] = zones[origin], zones[destination], trips[origin, destination]
    origin, destination = (np.ascontiguousarray(ends) for ends in np.nonzero(wanted & ~within & reachable))
    trips = trips[origin, destination]
    return (
        TripClass(network, _fixed_cost(item, graphs), origin, destination, pce * trips.sum(axis=1)),
        Demand(item._id, pce, zones, cores, trips, left_out),
    )
