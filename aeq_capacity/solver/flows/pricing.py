"""The pass that prices paths against the shortest-path trees."""

from typing import NamedTuple

import numpy as np

from ..jit import Flags, Floats, Ints, kernel
from ..routing.hierarchy import SearchSpace, Trees, Weights, trace
from .paths import Pairs, Paths


class PricingRule(NamedTuple):
    """Most pairs carry too little to be worth a second path, so both rules weigh a pair by its demand."""

    add: float  # a tree's path joins a pair's when it would save the pair this much in all
    keep: float  # an empty path stays while it costs at most this share more than the tree's,
    heavy: float  # or less than that share, in proportion, if the pair's demand is below this


# Relative savings below this are rounding.
LEAST_SAVING = 1e-14


class Routes(NamedTuple):
    """The least-cost routes of a block's origins. Shedding trips is one more, over the stand-in `shed_link`."""

    space: SearchSpace
    weights: Weights
    trees: Trees
    shed_link: int
    shed_cost: float


@kernel
def renew(
    pairs: Pairs, paths: Paths, path_cost: Floats, least: Floats, routes: Routes, rule: PricingRule
) -> tuple[Paths, float]:
    """Drop dear empty paths and add the trees' better ones. A pair's first path takes all its demand.

    Also returns the route excess: the sum of flow times cost above the pair's least. Fills `least`.
    """
    kept, gains, excess = _judge(pairs, paths, path_cost, least, routes, rule)
    return _rewrite(pairs, paths, kept, gains, routes), excess


@kernel
def _judge(
    pairs: Pairs, paths: Paths, path_cost: Floats, least: Floats, routes: Routes, rule: PricingRule
) -> tuple[Flags, Flags, float]:
    """Which paths stay, which pairs gain the tree's, and the route excess."""
    pair_start, flow, tree_cost, sink = paths.pair_start, paths.flow, routes.trees.cost, routes.space.sink
    kept, gains, excess = np.zeros(len(flow), np.bool_), np.zeros(len(least), np.bool_), 0.0
    for pair in range(len(least)):
        best = np.inf
        for path in range(pair_start[pair], pair_start[pair + 1]):
            best = min(best, path_cost[path])
        least[pair] = min(tree_cost[sink[pairs.destination[pair]], pairs.lane[pair]], routes.shed_cost, best)
        keep = rule.keep * min(pairs.demand[pair] / rule.heavy, 1.0)
        for path in range(pair_start[pair], pair_start[pair + 1]):
            if flow[path] > 0:
                excess += flow[path] * (path_cost[path] - least[pair])
            kept[path] = flow[path] > 0 or (keep >= 0 and path_cost[path] <= least[pair] * (1 + keep))
        worthwhile = max(rule.add / pairs.demand[pair], LEAST_SAVING * least[pair])
        gains[pair] = best == np.inf or best - least[pair] > worthwhile
    return kept, gains, excess


@kernel
def _count_links(pairs: Pairs, paths: Paths, kept: Flags, gains: Flags, routes: Routes, stack: Ints) -> int:
    """Enough room for the renewed paths."""
    space, weights, trees, _, shed_cost = routes
    edge_tail, arrival, length, link_start = space.edge_tail, trees.edge, weights.length, paths.link_start
    count = 0
    for path in range(len(kept)):
        count += kept[path] * (link_start[path + 1] - link_start[path])
    for pair in range(len(gains)):
        if gains[pair]:
            count += 1
            lane, sink = pairs.lane[pair], space.sink[pairs.destination[pair]]
            if trees.cost[sink, lane] <= shed_cost:
                for step in range(trace(edge_tail, arrival, lane, space.source[pairs.origins[lane]], sink, stack)):
                    count += length[stack[step]]
    return count


@kernel
def _unpack(weights: Weights, stack: Ints, depth: int, links: Ints, start: int, place: Ints) -> int:
    """Write the links of the edges on `stack` from `links[start]`, and return where they end."""
    first, second = weights.first, weights.second
    end = start
    while depth:
        depth -= 1
        edge = np.uint32(stack[depth])
        while second[edge] >= 0:
            stack[depth] = second[edge]
            depth += 1
            edge = np.uint32(first[edge])
        link = np.uint32(first[edge])
        if start <= place[link] < end and links[place[link]] == link:
            end = place[link]  # a loop whose cost was lost in rounding
        place[link], links[end] = end, link
        end += 1
    return end


@kernel
def _rewrite(pairs: Pairs, paths: Paths, kept: Flags, gains: Flags, routes: Routes) -> Paths:
    pair_start, link_start, links, flow = paths
    space, weights, trees, shed_link, shed_cost = routes
    edge_tail, arrival = space.edge_tail, trees.edge
    stack, place = np.empty(2 * shed_link + 2 * len(space.start), np.int32), np.zeros(shed_link, np.int64)
    path_count = np.count_nonzero(kept) + np.count_nonzero(gains)
    new_pair_start, new_link_start = np.zeros(len(gains) + 1, np.int64), np.zeros(path_count + 1, np.int64)
    new_links = np.empty(_count_links(pairs, paths, kept, gains, routes, stack), np.uint32)
    new_flow, count, end = np.zeros(path_count), 0, 0
    for pair in range(len(gains)):
        for path in range(pair_start[pair], pair_start[pair + 1]):
            if kept[path]:
                size, source, target = link_start[path + 1] - link_start[path], link_start[path], end
                for step in range(size):
                    new_links[np.uint64(target + step)] = links[np.uint64(source + step)]
                end += size
                new_flow[count], new_link_start[count + 1] = flow[path], end
                count += 1
        if gains[pair]:
            lane, sink = pairs.lane[pair], space.sink[pairs.destination[pair]]
            if trees.cost[sink, lane] <= shed_cost:
                depth = trace(edge_tail, arrival, lane, space.source[pairs.origins[lane]], sink, stack)
                end = _unpack(weights, stack, depth, new_links, end, place)
            else:
                new_links[end] = shed_link
                end += 1
            if count == new_pair_start[pair]:
                new_flow[count] = pairs.demand[pair]
            new_link_start[count + 1] = end
            count += 1
        new_pair_start[pair + 1] = count
    return Paths(new_pair_start, new_link_start, new_links[:end], new_flow)
