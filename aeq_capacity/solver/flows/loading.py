"""Loads paths through point queues: a link lets out at most its limit, so links further on see less.

Iterating each link's share over the paths would swing for ever on a chain of equal limits. So a pass over the paths
only finds how traffic turns. Flows then spread over the network with those turning shares, which is monotone.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Ints, in_place, kernel
from ..problem import Network, Problem
from .engine import Block, Engine
from .forest import ROOT, Forest, step_flows
from .shifts import Membership

# What enters a link must follow from the paths and the shares this closely, relatively.
CONSISTENT = 1e-8
MOST_PASSES, MOST_SPREADS, ROUNDING_NOISE = 100, 1_000, 1e-15
# Blocks are summed in this many lots, whatever the number of cores.
LOTS = 8


class Turns(NamedTuple):
    """By class and link: the turns out of it are numbered from `start`, and the turn into it is at `slot` of those."""

    start: Ints
    slot: Ints
    onto: Ints  # by turn


class Queues(NamedTuple):
    """By link, without the preload."""

    wanted: Floats  # the flow of the paths that use it
    entering: Floats  # within the period
    share: Floats  # of that, which gets out
    held_by: Ints  # the constraint that sets the share: its own, or a group


class Limits(NamedTuple):
    room: Floats  # by constraint
    membership: Membership


def _turns(networks: list[Network]) -> tuple[Turns, Ints]:
    """For the distinct networks, and each class's place among those."""
    distinct, starts, slots, onto, count = list(dict.fromkeys(networks)), [], [], [], 0
    for network in distinct:
        usable = network.tail != network.head
        leaving = np.flatnonzero(usable)[np.argsort(network.tail[usable], kind="stable")]
        first = np.searchsorted(network.tail[leaving], np.arange(network.nodes + 1))
        exits, slot = np.diff(first)[network.head] * usable, np.zeros(len(usable), np.int64)
        slot[leaving] = np.arange(len(leaving)) - first[network.tail[leaving]]
        start = np.r_[0, np.cumsum(exits)]
        onto.append(leaving[np.repeat(first[network.head] - start[:-1], exits) + np.arange(start[-1])])
        starts.append(start + count)
        slots.append(slot)
        count += start[-1]
    turns = Turns(np.array(starts, np.uint32), np.array(slots, np.uint32), np.concatenate(onto).astype(np.uint32))
    return turns, np.array([distinct.index(network) for network in networks])


@kernel
def arrivals(forest: Forest, share: Floats) -> Floats:
    """By step: the flow that reaches it, when each link lets out this share."""
    parent, link, arriving = forest.parent, forest.link, step_flows(forest)
    passing = np.empty(len(parent))
    passing[ROOT], arriving[ROOT] = 1.0, 0.0
    for step in range(1, len(parent)):
        reach = passing[parent[np.uint32(step)]]
        arriving[np.uint32(step)] *= reach
        passing[np.uint32(step)] = reach * share[link[np.uint32(step)]]
    return arriving


@kernel
def _count_turns(forest: Forest, share: Floats, start: Ints, slot: Ints, starting: Floats, turning: Floats) -> None:
    parent, link, arriving = forest.parent, forest.link, arrivals(forest, share)
    for step in range(1, len(parent)):
        before, own = parent[np.uint32(step)], link[np.uint32(step)]
        if before == ROOT:
            starting[own] += arriving[np.uint32(step)]
        else:
            turning[start[link[before]] + slot[own]] += arriving[np.uint32(step)]


@in_place
def _update_group_shares(entering: Floats, limits: Limits, group_share: Floats, load: Floats) -> float:
    """Go half way, since members that feed each other would swing. Returns the largest relative change."""
    start, group, weight = limits.membership
    links, change = len(entering), 0.0
    load[:] = 0
    for link in range(links):
        for member in range(start[link], start[link + 1]):
            load[group[member] - links] += weight[member] * entering[link]
    for index in range(len(load)):
        room = limits.room[links + index]
        ratio = (room / load[index] if load[index] > room > 0 else 1.0) / group_share[index]
        group_share[index] *= np.sqrt(ratio) if abs(ratio - 1) > CONSISTENT / 1e3 else ratio
        change = max(change, abs(ratio - 1))
    return change


@kernel
def _spread(
    entering: Floats, share: Floats, group_share: Floats, turns: Turns, turning: Floats, limits: Limits, accuracy: float
) -> None:
    """Carry each change in what a link lets out on to the next links, in the proportions of `turning`."""
    start, group, _ = limits.membership
    links, load = len(entering), np.zeros(len(group_share))
    counted = entering * share
    leaving = counted.copy()
    for _ in range(MOST_SPREADS):
        settled = not len(load) or _update_group_shares(entering, limits, group_share, load) <= accuracy
        for link in range(links):
            out = min(entering[link], limits.room[link])
            for member in range(start[link], start[link + 1]):
                out = min(out, entering[link] * group_share[group[member] - links])
            if abs(out - leaving[link]) > accuracy * out and counted[link] > 0:
                change, leaving[link], settled = (out - leaving[link]) / counted[link], out, False
                for network in range(len(turns.start)):
                    for turn in range(turns.start[network, link], turns.start[network, link + 1]):
                        onto = turns.onto[turn]
                        entering[onto] = max(entering[onto] + change * turning[turn], 0.0)
        if settled:
            break


@kernel
def passing_flows(forest: Forest, share: Floats) -> Floats:
    """By link: what gets out of it."""
    arriving, link, flow = arrivals(forest, share), forest.link, np.zeros(len(share))
    for step in range(1, len(link)):
        flow[link[step]] += arriving[step] * share[link[step]]
    return flow


def shares(problem: Problem, entering: Floats) -> tuple[Floats, Ints]:
    """By link: the share that gets out, and the constraint that sets it: its own, or its tightest group."""
    load = problem.usage(entering)
    each = np.divide(problem.room, load, out=np.ones(len(load)), where=(load > problem.room) & ~problem.closed)
    share, held_by, members = each[: problem.links].copy(), np.arange(problem.links), problem.groups.tocoo()
    group, link = members.row[members.data > 0] + problem.links, members.col[members.data > 0]
    np.minimum.at(share, link, each[group])
    tightest = (each[group] == share[link]) & (each[group] < each[link])
    held_by[link[tightest]] = group[tightest]
    return share, held_by


class Loader:
    """Keeps what is `entering` each link, and the `share` of it that gets out, for an engine's paths."""

    def __init__(self, engine: Engine) -> None:
        self.engine, problem = engine, engine.problem
        self.turns, self.network_of = _turns(engine.router.networks)
        self.limits = Limits(np.where(problem.closed, np.inf, problem.room), engine.membership)
        self.entering, self.share = np.zeros(problem.links), np.ones(problem.links)
        self.held_by: Ints = np.arange(problem.links)
        self.group_share = np.ones(problem.groups.shape[0])
        self.error = np.inf  # between the last pass and the flows before it

    def _turning(self) -> tuple[Floats, Floats]:
        """One pass over the paths: what enters each link, and what makes each turn."""
        links, turns = len(self.share), self.turns

        def work(lot: list[Block]) -> tuple[Floats, Floats]:
            starting, turning = np.zeros(links), np.zeros(len(turns.onto))
            for block in lot:
                network = self.network_of[block.trip_class]
                _count_turns(block.paths, self.share, turns.start[network], turns.slot[network], starting, turning)
            return starting, turning

        blocks = self.engine.blocks
        done = self.engine.router.map(work, [blocks[lot::LOTS] for lot in range(min(LOTS, len(blocks)) or 1)])
        starting, turning = (np.sum(parts, axis=0) for parts in zip(*done, strict=True))
        return starting + np.bincount(turns.onto, turning, links), turning

    def load(self, accuracy: float) -> None:
        """One pass, and the flows that follow from its turning shares to this relative accuracy."""
        entering, turning = self._turning()
        floor = CONSISTENT * entering.max(initial=0) or 1.0
        self.error = float((np.abs(entering - self.entering) / (entering + floor)).max(initial=0))
        _spread(entering, self.share, self.group_share, self.turns, turning, self.limits, max(accuracy, ROUNDING_NOISE))
        self.entering = entering
        self.share, self.held_by = shares(self.engine.problem, entering)

    def settle(self, accuracy: float) -> None:
        for _ in range(MOST_PASSES):
            self.load(accuracy / 100)
            if self.error <= max(accuracy, 100 * ROUNDING_NOISE):
                break
