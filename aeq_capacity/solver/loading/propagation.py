"""Propagates flows over the network, in fixed turning shares, until every link lets out what its limits allow.

Each link tells the links after it what it would send them if they had room. A link whose queue would outgrow its
storage tells the links before it how much it accepts for each of their lanes. These messages are repeated until none
changes. What a link would send leaves out the blocking by the link that it is sent to, since otherwise a chain of
short links would learn of new room only one storage at a time.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints
from ..jit import in_place, inline, kernel
from ..paths.gradient_projection import Membership
from .node_model import fair_level

# This only ends a loading that cannot settle. The method then finds it inconsistent, and does not stop there.
MOST_PASSES = 1_000


class Movements(NamedTuple):
    """The turns out of link `a` are numbered from `start[a]`. Those into it are in `into`, from `into_start[a]`."""

    start: Ints
    link: Ints  # by turn: the link that it leaves
    onto: Ints
    into_start: Ints
    into: Ints


class Supply(NamedTuple):
    """What the links can carry and hold. Group `g` has the `member` links from `group_start[g]`, with these weights."""

    capacity: Floats  # by constraint: the limit less the preload
    storage: Floats
    lanes: Floats
    group_start: Ints
    member: Ints
    weight: Floats
    membership: Membership  # the same groups, by link


class Flows(NamedTuple):
    """The unknowns. Each loading starts from those of the last."""

    potential: Floats  # by link: its inflow if it were never full
    sending: Floats  # by turn: what the link before it would let out if the link after it were never full
    receiving: Floats  # by link: the most that may enter it, which is what it can let out plus its storage
    per_lane: Floats  # by link: the flow for each lane of its approaches that fills it; infinite unless it is full
    allowed: Floats  # by link: the most that its own limit and the full links after it let out
    group_factor: Floats  # by group
    member_factor: Floats  # by link: the least reduction factor of its groups


def first_flows(links: int, turns: int, groups: int) -> Flows:
    receiving, per_lane, allowed = np.full((3, links), np.inf)
    return Flows(np.zeros(links), np.zeros(turns), receiving, per_lane, allowed, np.ones(groups), np.ones(links))


@inline
def _approach(value: float, target: float, step: Floats, last: Floats, index: int) -> float:
    """Move towards a target. The step halves if the change has reversed, since flows that feed each other oscillate."""
    change = target - value
    step[index] = step[index] / 2 if change * last[index] < 0 else min(1.25 * step[index], 1.0)
    last[index] = change
    return target if step[index] == 1 else value + step[index] * change


@kernel
def _update_groups(supply: Supply, flows: Flows, step: Floats, last: Floats, stale: Flags, accuracy: float) -> bool:
    """Give each group the reduction factor at which its outflow is its limit. Return whether none has changed."""
    links, settled, factor = len(stale), True, flows.group_factor
    for group in range(len(factor)):
        first, count = supply.group_start[group], supply.group_start[group + 1] - supply.group_start[group]
        wanted, claim, others = np.empty(count), np.empty(count), np.ones(count)
        for at in range(count):
            link, weight = supply.member[first + at], supply.weight[first + at]
            for slot in range(supply.membership.start[link], supply.membership.start[link + 1]):
                other = supply.membership.group[slot] - links
                others[at] = min(others[at], 1.0 if other == group else factor[other])
            inflow = min(flows.potential[link], flows.receiving[link])
            wanted[at], claim[at] = weight * min(flows.allowed[link], others[at] * inflow), weight * inflow
        target = min(fair_level(wanted, claim, supply.capacity[links + group]), 1.0)
        if abs(target - factor[group]) > accuracy * target:
            factor[group], settled = _approach(factor[group], target, step, last, links + group), False
            for at in range(count):
                link = supply.member[first + at]
                flows.member_factor[link], stale[link] = min(others[at], factor[group]), True
    return settled


@inline
def _send(
    link: int, share: Floats, turns: Movements, supply: Supply, flows: Flows, stale: Flags, accuracy: float
) -> None:
    """Work out what a link can let out, and pass on any change in what it would send."""
    least = second = supply.capacity[link]
    tightest = np.int64(-1)
    for turn in range(turns.start[link], turns.start[link + 1]):
        if share[turn] > 0:
            bound = flows.per_lane[turns.onto[turn]] * supply.lanes[link] / share[turn]
            least, second, tightest = (
                (bound, least, np.int64(turn)) if bound < least else (least, min(second, bound), tightest)
            )
    factor, flows.allowed[link] = flows.member_factor[link], least
    own = factor * min(flows.potential[link], supply.storage[link] / (1 - factor) if factor < 1 else np.inf)
    for turn in range(turns.start[link], turns.start[link + 1]):
        sending = min(own, second if turn == tightest else least)
        if share[turn] > 0 and abs(sending - flows.sending[turn]) > accuracy * sending:
            onto = turns.onto[turn]
            flows.potential[onto] = max(flows.potential[onto] + share[turn] * (sending - flows.sending[turn]), 0.0)
            flows.sending[turn], stale[onto] = sending, True


@in_place
def _receive(
    link: int,
    starting: float,
    share: Floats,
    turns: Movements,
    supply: Supply,
    flows: Flows,
    stale: Flags,
    accuracy: float,
    scratch: Floats,
) -> None:
    """Share a link's room among its approaches, and tell them of any change."""
    first, count, per_lane = turns.into_start[link], turns.into_start[link + 1] - turns.into_start[link], np.inf
    if flows.potential[link] > flows.receiving[link]:
        for at in range(count):
            turn = turns.into[first + at]
            scratch[0, at], scratch[1, at] = share[turn] * flows.sending[turn], supply.lanes[turns.link[turn]]
        per_lane = fair_level(scratch[0, :count], scratch[1, :count], flows.receiving[link] - starting)
    if abs(per_lane - flows.per_lane[link]) > accuracy * min(per_lane, flows.per_lane[link]):
        flows.per_lane[link] = per_lane
        for at in range(count):
            stale[turns.link[turns.into[first + at]]] = True


@kernel
def downstream_order(is_used: Flags, share: Floats, turns: Movements) -> Ints:
    """Order the used links so that each tends to come before the one that most of its traffic goes on to."""
    links, left = len(is_used), np.count_nonzero(is_used)
    order, trail, seen = np.empty(left, np.uint32), np.empty(links, np.int64), ~is_used
    for first in range(links):
        trail[0], depth, seen[first] = first, 1 - seen[first], True
        while depth:
            link, busiest, most = trail[depth - 1], np.int64(-1), 0.0
            for turn in range(turns.start[link], turns.start[link + 1]):
                if share[turn] > most and not seen[turns.onto[turn]]:
                    busiest, most = np.int64(turns.onto[turn]), share[turn]
            if busiest >= 0:
                trail[depth], seen[busiest], depth = busiest, True, depth + 1
            else:
                order[left - 1], left, depth = link, left - 1, depth - 1
    return order


@kernel
def propagate(
    starting: Floats, is_used: Flags, share: Floats, turns: Movements, supply: Supply, flows: Flows, accuracy: float
) -> bool:
    """Update `flows` until they agree with each other to this relative accuracy, and return whether they came to.

    Parameters
    ----------
    starting
        By link: the flow whose paths start on it, which is never turned away.
    is_used
        By link: whether any traffic reaches it. The others are left out.
    share
        By turn: its share of the traffic on the link that it leaves.
    turns, supply
        The network.
    flows
        The unknowns, which are changed in place.
    accuracy
        Relative changes below this are not passed on.
    """
    links, size = len(starting), len(supply.capacity)
    stale, step, last = np.ones(links, np.bool_), np.ones(size), np.zeros(size)
    scratch = np.empty((2, np.diff(turns.into_start).max()))
    flows.potential[:], order = starting, downstream_order(is_used, share, turns)
    for turn in range(len(share)):
        flows.potential[turns.onto[turn]] += share[turn] * flows.sending[turn]
    for count in range(MOST_PASSES):
        settled = count > 0 and _update_groups(supply, flows, step, last, stale, accuracy)
        for link in order if count % 4 < 3 else order[::-1]:  # blocking travels upstream
            if not stale[link]:
                continue
            stale[link] = settled = False
            _send(link, share, turns, supply, flows, stale, accuracy)
            if supply.storage[link] < np.inf:
                storage, factor, ample = supply.storage[link], flows.member_factor[link], 2 * flows.potential[link]
                target = min(flows.allowed[link] + storage, storage / (1 - factor) if factor < 1 else np.inf)
                if min(target, flows.receiving[link]) >= flows.potential[link]:
                    flows.receiving[link] = target
                elif abs(target - flows.receiving[link]) > accuracy * min(target, ample):
                    now = _approach(min(flows.receiving[link], ample), min(target, ample), step, last, link)
                    flows.receiving[link], stale[link] = now, True
                _receive(link, starting[link], share, turns, supply, flows, stale, accuracy, scratch)
        if settled:
            return True
    return False
