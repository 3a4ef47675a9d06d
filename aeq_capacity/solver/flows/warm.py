"""Starts a run from an earlier one's paths."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..jit import Floats, Ints, kernel
from .engine import Block, Engine
from .paths import Pairs, Paths


@dataclass(frozen=True, eq=False)
class Start:
    paths: list[Paths]  # by class, in the earlier run's numbering
    earlier_pair: list[Ints]  # by class and pair: its number then, or -1
    link_now: Ints  # by earlier link: its number now, or -1; the last is the stand-in for shed trips
    delay: Floats  # by constraint


class Roads(NamedTuple):
    """By earlier link: what it is now. One that cannot be used has tail -1."""

    link: Ints
    tail: Ints
    head: Ints
    first_through: int  # lower nodes may not be passed
    may_shed: bool


@kernel
def _adopt(pairs: Pairs, earlier: Paths, earlier_pair: Ints, roads: Roads) -> Paths:
    """Keep the earlier paths that still join their zones, and scale their flows to the new demand."""
    pair_start, link_start, links, flow = earlier
    link_now, tail, head, first_through, may_shed = roads
    path_count, link_count = 0, 0
    for old in earlier_pair:
        if old >= 0:
            path_count += pair_start[old + 1] - pair_start[old]
            link_count += link_start[pair_start[old + 1]] - link_start[pair_start[old]]
    new_pair_start, new_link_start = np.zeros(len(earlier_pair) + 1, np.int64), np.zeros(path_count + 1, np.int64)
    new_links, new_flow = np.empty(link_count, np.uint32), np.zeros(path_count)
    count = 0
    for pair, old in enumerate(earlier_pair):
        total = 0.0
        for path in range(pair_start[old], pair_start[old + 1] if old >= 0 else 0):
            first, last, end = link_start[path], link_start[path + 1], new_link_start[count]
            node, whole = pairs.origins[pairs.lane[pair]], True
            for slot in range(first, last):
                whole &= tail[links[slot]] == node and (slot == first or node >= first_through)
                node, new_links[end + slot - first] = head[links[slot]], link_now[links[slot]]
            sheds = may_shed and last - first == 1 and links[first] == len(link_now) - 1
            if sheds or (whole and node == pairs.destination[pair]):
                new_flow[count], new_link_start[count + 1] = flow[path], end + last - first
                total += flow[path]
                count += 1
        if total == 0:
            count = new_pair_start[pair]
        for path in range(new_pair_start[pair], count):
            new_flow[path] = new_flow[path] / total * pairs.demand[pair]
        new_pair_start[pair + 1] = count
    return Paths(new_pair_start, new_link_start[: count + 1], new_links[: new_link_start[count]], new_flow[:count])


def adopt(engine: Engine, start: Start) -> None:
    """Give the engine's blocks the earlier paths. Pairs that are left with none get theirs at the first pricing."""
    problem, link = engine.problem, start.link_now[:-1]
    gone = (link < 0) | np.isinf(problem.link_delay(engine.closed_delay))[link]
    roads = []
    for trips in problem.classes:
        network = trips.network
        tail, head = network.tail[link], network.head[link]
        tail = np.where(gone | (tail == head), -1, tail)
        ends = np.append(tail, -1), np.append(head, -1)
        shed = bool(np.isfinite(problem.max_cost))
        roads.append(Roads(np.append(link, engine.shed_link), *ends, network.zones * network.blocked, shed))

    def work(block: Block) -> None:
        index, pairs = block.trip_class, slice(block.first_pair, block.first_pair + len(block.least))
        block.paths = _adopt(block.pairs, start.paths[index], start.earlier_pair[index][pairs], roads[index])

    engine.router.map(work, engine.blocks)
