"""Paths in flat arrays."""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Ints, kernel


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
