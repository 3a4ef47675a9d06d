"""Shortest-path trees from a customisable contraction hierarchy.

Nodes are ranked once, and joined by shortcuts so that every shortest path has a form that climbs in rank and
then descends. For each set of link costs, `weigh` prices the shortcuts. `search` then finds the trees of many
origins in one pass up and one pass down, with no priority queue.

Edge `2 e` leads up the connection `e`, and edge `2 e + 1` leads down it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from ..jit import Floats, Index, Ints, inline, kernel
from ..problem import Network

# Below this share of a cost, another is less by more than rounding.
CLEARLY_LESS = 1 - 1e-14


class Hierarchy(NamedTuple):
    start: Ints  # by rank: its connections to higher ranks
    upper: Ints  # by connection: the higher rank
    first_through: int  # lower ranks are blocked zones, which no route crosses
    link_edge: Ints  # by link: its edge, or -1 if barred


class SearchSpace(NamedTuple):
    """The nodes above some zone, renumbered in order of rank. No search between zones leaves them."""

    start: Ints
    upper: Ints
    connection: Ints
    edge_tail: Ints  # by edge of the whole hierarchy
    source: Ints  # by zone
    sink: Ints


class Weights(NamedTuple):
    """By edge: its cost and what it stands for, which is link `first` if `second` is -1, and else two edges."""

    cost: Floats
    first: Ints
    second: Ints
    length: Ints  # in links


class Trees(NamedTuple):
    """By node of the search space and origin: the least cost, and the edge that arrives."""

    cost: Floats
    edge: Ints


def _rank(tail: Ints, head: Ints, nodes: int) -> Ints:
    """Rank nodes by minimum degree, as SuperLU does to factorise their Laplacian. Any ranking would be correct."""
    if not len(tail):
        return np.arange(nodes)
    joined = csc_array((np.ones(2 * len(tail)), (np.r_[tail, head], np.r_[head, tail])), shape=(nodes, nodes))
    laplacian = csc_array(diags_array(joined.sum(axis=0) + 1e-9) - joined)
    return splu(laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True}).perm_c


@kernel
def _shortcuts(start: Ints, lower: Ints) -> Ints:
    """Every connection that contraction needs, as `low * nodes + high`, from each node's neighbours of lower rank.

    A node connects to all on the way up to it from those neighbours, in the elimination tree.
    """
    nodes = len(start) - 1
    above, seen_by, keys = np.full(nodes, -1), np.full(nodes, -1), []
    for high in range(nodes):
        seen_by[high] = high
        for slot in range(start[high], start[high + 1]):
            low = np.int64(lower[slot])
            while seen_by[low] != high:
                seen_by[low] = high
                keys.append(low * nodes + high)
                if above[low] < 0:
                    above[low] = high
                low = above[low]
    return np.array(keys, np.int64)


def build(network: Network) -> tuple[Hierarchy, SearchSpace]:
    zones, usable = network.zones, network.tail != network.head
    tail, head = network.tail[usable].astype(np.int64), network.head[usable].astype(np.int64)
    source = sink = np.arange(zones)
    first_through = 0
    if network.blocked:  # split each zone into a node that only sends and one that only receives
        tail, head, sink = np.where(tail < zones, tail, tail + zones), head + zones, sink + zones
        first_through = 2 * zones
    nodes = network.nodes + first_through // 2

    inner = (tail >= first_through) & (head >= first_through)
    order = _rank(tail[inner] - first_through, head[inner] - first_through, nodes - first_through)
    rank = np.r_[np.arange(first_through), order + first_through]
    tail, head, source, sink = rank[tail], rank[head], rank[source], rank[sink]
    low, high = np.minimum(tail, head), np.maximum(tail, head)
    link_key, by_high = low * nodes + high, np.flatnonzero(inner)[np.argsort(high[inner], kind="stable")]
    keys = _shortcuts(np.searchsorted(high[by_high], np.arange(nodes + 1)), low[by_high])
    keys = np.sort(np.r_[keys, link_key[~inner]])
    keys = keys[np.diff(keys, prepend=-1) > 0]
    lower, upper = np.divmod(keys, nodes)
    link_edge = np.full(len(usable), -1)
    link_edge[usable] = 2 * np.searchsorted(keys, link_key) + (tail > head)
    start = np.searchsorted(lower, np.arange(nodes + 1))

    upward = csr_array((np.ones(len(keys)), upper.astype(np.int32), start.astype(np.int32)), shape=(nodes, nodes))
    above = np.isfinite(dijkstra(upward, indices=np.union1d(source, sink), min_only=True))
    number = np.cumsum(above) - 1
    kept = np.flatnonzero(above[lower])
    space = SearchSpace(
        start=np.searchsorted(number[lower[kept]], np.arange(above.sum() + 1)),
        upper=number[upper[kept]].astype(np.uint32),
        connection=kept.astype(np.uint32),
        edge_tail=number[np.column_stack([lower, upper]).ravel()].astype(np.uint32),
        source=number[source],
        sink=number[sink],
    )
    return Hierarchy(start, upper.astype(np.uint32), first_through, link_edge), space


def weigh(hierarchy: Hierarchy, link_cost: Floats) -> Weights:
    edges = 2 * len(hierarchy.upper)
    weights = Weights(np.full(edges, np.inf), *(np.full(edges, fill, np.int32) for fill in (-1, -1, 1)))
    _weigh(hierarchy, link_cost, weights)
    return weights


@kernel
def _weigh(hierarchy: Hierarchy, link_cost: Floats, weights: Weights) -> None:
    start, upper, first_through, link_edge = hierarchy
    cost, first, second, length = weights
    for link in range(len(link_edge)):
        edge = link_edge[link]
        if edge >= 0 and link_cost[link] < cost[edge]:
            cost[edge], first[edge] = link_cost[link], link
    for node in range(first_through, len(start) - 1):
        for near in range(start[node], start[node + 1]):
            across = start[upper[near]]
            for far in range(near + 1, start[node + 1]):
                while upper[across] != upper[far]:
                    across += 1
                for edge, down, up in ((2 * across, 2 * near + 1, 2 * far), (2 * across + 1, 2 * far + 1, 2 * near)):
                    if cost[down] + cost[up] < cost[edge]:
                        cost[edge] = cost[down] + cost[up]
                        first[edge], second[edge], length[edge] = down, up, length[down] + length[up]


@kernel
def prune(hierarchy: Hierarchy, cost: Floats) -> None:
    """Close the edges that a way round through higher nodes beats. That about halves each search."""
    start, upper, first_through, _ = hierarchy
    least = cost.copy()
    for node in range(len(start) - 2, first_through - 1, -1):
        for near in range(start[node], start[node + 1]):
            across = start[upper[near]]
            for far in range(near + 1, start[node + 1]):
                while upper[across] != upper[far]:
                    across += 1
                up, down = least[2 * across], least[2 * across + 1]
                least[2 * far] = min(least[2 * far], cost[2 * near] + up)
                least[2 * near] = min(least[2 * near], cost[2 * far] + down)
                least[2 * far + 1] = min(least[2 * far + 1], cost[2 * near + 1] + down)
                least[2 * near + 1] = min(least[2 * near + 1], cost[2 * far + 1] + up)
    for edge in range(len(cost)):
        if least[edge] < cost[edge] * CLEARLY_LESS:
            cost[edge] = np.inf


def search(space: SearchSpace, weights: Weights, origins: Ints, destinations: Ints | None = None) -> Trees:
    """Given `destinations`, the trees are right only as far as their routes need."""
    shape = (len(space.start) - 1, len(origins))
    trees = Trees(np.empty(shape), np.empty(shape, np.int32))
    sinks = space.sink if destinations is None else space.sink[destinations]
    _search(space, weights.cost, origins, sinks, trees)
    return trees


@inline
def _relax(cost: Floats, arrival: Ints, tail: Index, head: Index, edge: int, weight: float) -> None:
    for lane in range(cost.shape[1]):  # free of branches, so that it compiles to vector instructions
        old, new = cost[head, lane], cost[tail, lane] + weight
        arrival[head, lane] = np.int32(edge) if new < old else arrival[head, lane]
        cost[head, lane] = new if new < old else old


@kernel
def _search(space: SearchSpace, weight: Floats, origins: Ints, sinks: Ints, trees: Trees) -> None:
    start, upper, connection = space.start, space.upper, space.connection
    cost, arrival = trees
    nodes = len(start) - 1
    reached, needed = np.zeros(nodes, np.bool_), np.zeros(nodes, np.bool_)
    for sink in sinks:
        needed[sink] = True
    cost.fill(np.inf)
    for lane in range(len(origins)):
        cost[space.source[origins[lane]], lane] = 0.0
        reached[space.source[origins[lane]]] = True
    for node in range(nodes):
        for slot in range(start[node], start[node + 1] if reached[node] or needed[node] else 0):
            edge = 2 * connection[slot]
            needed[upper[slot]] |= needed[node] and weight[edge + 1] < np.inf
            if reached[node] and weight[edge] < np.inf:
                reached[upper[slot]] = True
                _relax(cost, arrival, np.uint32(node), upper[slot], edge, weight[edge])
    for node in range(nodes - 1, -1, -1):
        for slot in range(start[node], start[node + 1] if needed[node] else 0):
            edge = 2 * connection[slot] + 1
            if weight[edge] < np.inf:
                _relax(cost, arrival, upper[slot], np.uint32(node), edge, weight[edge])


@inline
def trace(edge_tail: Ints, arrival: Ints, lane: int, source: int, sink: int, edges: Ints) -> int:
    """Put a route's edges into `edges`, last first, and return their number."""
    count, node = 0, np.int64(sink)
    while node != source:
        edges[count] = arrival[node, lane]
        node = np.int64(edge_tail[edges[count]])
        count += 1
    return count
