"""Least costs by SciPy's Dijkstra on the plain network, so that a check shares no shortcuts with the solver."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..solver.jit import Floats
from ..solver.problem import Network, TripClass

ORIGINS_AT_ONCE = 64


def _arcs(network: Network, link_cost: Floats) -> csr_array:
    """The cheapest of parallel links. A blocked zone is entered at a copy, after the nodes, that has no exit."""
    size, usable = network.nodes + network.zones, (network.tail != network.head) & (link_cost < np.inf)
    tail, head, cost = network.tail[usable], network.head[usable], np.maximum(link_cost[usable], 0)
    key = tail * size + head + network.nodes * (network.blocked & (head < network.zones))
    order = np.lexsort((cost, key))
    order = order[np.diff(key[order], prepend=-1) > 0]
    tail, head = np.divmod(key[order], size)
    start = np.searchsorted(tail, np.arange(size + 1))
    return csr_array((cost[order], head.astype(np.int32), start.astype(np.int32)), shape=(size, size))


def least_costs(trips: TripClass, link_cost: Floats) -> Floats:
    """By pair."""
    arcs, arrival = _arcs(trips.network, link_cost), trips.network.nodes * trips.network.blocked
    parts = (
        dijkstra(arcs, indices=pairs.origins)[pairs.lane, pairs.destination + arrival]
        for pairs in trips.in_blocks(ORIGINS_AT_ONCE)
    )
    return np.concatenate([np.zeros(0), *parts])
