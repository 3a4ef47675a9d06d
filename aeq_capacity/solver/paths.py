"""Paths in flat arrays, and the pass that prices them against the shortest-path trees."""

from typing import NamedTuple

import numpy as np

from .hierarchy import SearchSpace, Trees, Weights, trace
from .jit import Floats, Ints, kernel


class Pairs(NamedTuple):
    """The OD pairs of a few origins of one class: the unit of parallel work."""

    origins: Ints
    lane: Ints  # by pair: its origin's place in `origins`
    destination: Ints
    demand: Floats


class Paths(NamedTuple):
    """Pair `i` has the paths from `pair_start[i]`, and path `p` has the links from `link_start[p]`, in travel order."""

    pair_start: Ints
    link_start: Ints
    links: Ints
    flow: Floats


class PricingRule(NamedTuple):
    """Most pairs carry too little to be worth a second path, so both rules weigh a pair by its demand."""

    add: float  # a tree's path joins a pair's when it would save the pair this much in all
    keep: float  # an empty path stays while it costs at most this share more than the tree's,
    heavy: float  # or less than that share, in proportion, if the pair's demand is below this


# Relative savings below this are rounding.
LEAST_SAVING = 1e-14


def no_paths(pairs: int) -> Paths:
    return Paths(np.zeros(pairs + 1, np.int64), np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0))


@kernel
def path_sums(paths: Paths, link_value: Floats) -> Floats:
    link_start, links = paths.link_start, paths.links
    sums = np.empty(len(paths.flow))
    for path in range(len(sums)):
        total = 0.0
        for slot in range(np.uint64(link_start[path]), np.uint64(link_start[path + 1])):
            total += link_value[links[slot]]
        sums[path] = total
    return sums


@kernel
def load(paths: Paths, size: int) -> Floats:
    """The flow that these paths put on each of `size` links."""
    link_start, links = paths.link_start, paths.links
    link_flow = np.zeros(size)
    for path in range(len(paths.flow)):
        flow = paths.flow[path]
        if flow != 0:
            for slot in range(np.uint64(link_start[path]), np.uint64(link_start[path + 1])):
                link_flow[links[slot]] += flow
    return link_flow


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
def renew(
    pairs: Pairs,
    paths: Paths,
    path_cost: Floats,
    least: Floats,
    shed_cost: float,
    space: SearchSpace,
    weights: Weights,
    trees: Trees,
    rule: PricingRule,
    shed_link: int,
) -> tuple[Paths, float]:
    """Drop dear empty paths and add the trees' better ones. A pair's first path takes all its demand.

    Also returns the route excess: the sum of flow times cost above the pair's least. Fills `least`.
    """
    pair_start, link_start, links, flow = paths
    edge_tail, arrival, length = space.edge_tail, trees.edge, weights.length
    stack = np.empty(2 * shed_link + 2 * len(space.start), np.int32)
    kept, gains = np.zeros(len(flow), np.bool_), np.zeros(len(least), np.bool_)
    excess, path_count, link_count = 0.0, 0, 0
    for pair in range(len(least)):
        lane, sink = pairs.lane[pair], space.sink[pairs.destination[pair]]
        best = np.inf
        for path in range(pair_start[pair], pair_start[pair + 1]):
            best = min(best, path_cost[path])
        least[pair] = min(trees.cost[sink, lane], shed_cost, best)
        keep = rule.keep * min(pairs.demand[pair] / rule.heavy, 1.0)
        for path in range(pair_start[pair], pair_start[pair + 1]):
            if flow[path] > 0:
                excess += flow[path] * (path_cost[path] - least[pair])
            if flow[path] > 0 or (keep >= 0 and path_cost[path] <= least[pair] * (1 + keep)):
                kept[path] = True
                path_count += 1
                link_count += link_start[path + 1] - link_start[path]
        if best == np.inf or best - least[pair] > max(rule.add / pairs.demand[pair], LEAST_SAVING * least[pair]):
            gains[pair] = True
            path_count += 1
            link_count += 1
            if trees.cost[sink, lane] <= shed_cost:
                for step in range(trace(edge_tail, arrival, lane, space.source[pairs.origins[lane]], sink, stack)):
                    link_count += length[stack[step]]

    new_pair_start, new_link_start = np.zeros(len(least) + 1, np.int64), np.zeros(path_count + 1, np.int64)
    new_links, new_flow = np.empty(link_count, np.uint32), np.zeros(path_count)
    place = np.zeros(shed_link, np.int64)
    count, end = 0, 0
    for pair in range(len(least)):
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
    return Paths(new_pair_start, new_link_start, new_links[:end], new_flow), excess


@kernel
def choices_of(paths: Paths, size: int) -> tuple[Paths, Ints]:
    """The pairs that have several paths, without the links that all of a pair's paths share.

    Only these links feel a shift of flow. Also returns each path's number in `paths`.
    """
    pair_start, link_start, links, flow = paths
    pair_count, path_count, link_count = 0, 0, 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        if last - first > 1:
            pair_count += 1
            path_count += last - first
            link_count += link_start[last] - link_start[first]
    new_pair_start, new_link_start = np.zeros(pair_count + 1, np.int64), np.zeros(path_count + 1, np.int64)
    new_links, new_flow = np.empty(link_count + 1, np.uint32), np.zeros(path_count)
    number, users = np.zeros(path_count, np.int64), np.zeros(size, np.int64)
    pair_count, path_count, end = 0, 0, 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        if last - first < 2:
            continue
        for slot in range(np.uint64(link_start[first]), np.uint64(link_start[last])):
            users[links[slot]] = max(users[links[slot]], first) + 1  # counts from `first`, so needs no clearing
        for path in range(first, last):
            for slot in range(np.uint64(link_start[path]), np.uint64(link_start[path + 1])):
                new_links[np.uint64(end)] = links[slot]
                end += users[links[slot]] != last
            new_flow[path_count], number[path_count] = flow[path], path
            path_count += 1
            new_link_start[path_count] = end
        pair_count += 1
        new_pair_start[pair_count] = path_count
    return Paths(new_pair_start, new_link_start, new_links[:end], new_flow), number


def join(parts: list[Paths]) -> Paths:
    def chain(starts: list[Ints]) -> Ints:
        offsets = np.cumsum([0] + [start[-1] for start in starts])
        return np.concatenate([[0], *(start[1:] + offset for start, offset in zip(starts, offsets, strict=False))])

    if not parts:
        return no_paths(0)
    return Paths(
        chain([part.pair_start for part in parts]),
        chain([part.link_start for part in parts]),
        np.concatenate([part.links for part in parts]),
        np.concatenate([part.flow for part in parts]),
    )


def pair_of(paths: Paths) -> Ints:
    """Each path's pair."""
    return np.repeat(np.arange(len(paths.pair_start) - 1), np.diff(paths.pair_start))
