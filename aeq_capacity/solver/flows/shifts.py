"""Sweeps that move each pair's flow from its dearer paths to its cheapest."""

from typing import NamedTuple

import numpy as np

from ..curves import touch
from ..jit import Floats, Ints, Records, in_place, inline
from .paths import Paths

# A shift that leaves its tangents is refined until this share of the cost difference is left.
SHIFT_ACCURACY = 0.2
# Enough halvings of a bracket to reach rounding error.
MAX_REFINEMENTS = 60
# Between screenings, a pair looks at its empty paths only once in this many sweeps. Pairs take turns.
EMPTY_SWEEPS = 4


class Membership(NamedTuple):
    """Link `a` counts in the constraints `group[start[a]:start[a + 1]]`, with these weights."""

    start: Ints
    group: Ints
    weight: Floats


class Costs(NamedTuple):
    tangents: Records
    curves: Records
    membership: Membership


class Rota(NamedTuple):
    """Sweeps pass by a pair that has come to rest on one path. Once in `period` sweeps, `screen` looks at those."""

    awake_until: Ints
    now: int
    period: int


class Scratch(NamedTuple):
    """A shift of one unit changes the usage of constraint `changed[i]` by `rate[i]`. `net` is zero between shifts."""

    changed: Ints
    rate: Floats
    net: Floats


def scratch_for(size: int) -> Scratch:
    return Scratch(np.zeros(2 * size, np.uint32), np.zeros(2 * size), np.zeros(size))


@inline
def _add_groups(membership: Membership, changed: Ints, rate: Floats, net: Floats, links: int) -> int:
    """Append the groups of the first `links` changes, and return the new number of changes."""
    start, group, weight = membership
    for item in range(links):
        for member in range(start[changed[item]], start[changed[item] + 1]):
            net[group[member]] += rate[item] * weight[member]
    count = links
    for item in range(links):
        for member in range(start[changed[item]], start[changed[item] + 1]):
            if net[group[member]] != 0:
                changed[count], rate[count] = group[member], net[group[member]]
                net[group[member]] = 0
                count += 1
    return count


@in_place
def screen(
    choices: Paths, fixed: Floats, link_cost: Floats, rota: Rota, pairs: tuple[int, int], tolerance: float
) -> None:
    """Wake the resting pairs in this range that use several paths, or would gain over `tolerance` by moving.

    It moves no flow, so ranges can be screened in parallel.
    """
    pair_start, link_start, links, flow = choices
    for pair in range(pairs[0], pairs[1]):
        if rota.awake_until[pair] >= rota.now:
            continue
        used, least, dearest = 0, np.inf, -np.inf
        for path in range(pair_start[pair], pair_start[pair + 1]):
            cost = fixed[path]
            for slot in range(np.uint64(link_start[path]), np.uint64(link_start[path + 1])):
                cost += link_cost[links[slot]]
            least = min(least, cost)
            if flow[path] > 0:
                used, dearest = used + 1, max(dearest, cost)
        if used > 1 or dearest - least > tolerance:
            rota.awake_until[pair] = rota.now


@inline
def _path_cost(fixed: float, links: Ints, begin: int, end: int, tangents: Records) -> float:
    for slot in range(np.uint64(begin), np.uint64(end)):
        fixed += tangents[links[slot]].cost
    return fixed


@inline
def _with_group_costs(
    cost: float, links: Ints, begin: int, end: int, tangents: Records, membership: Membership
) -> float:
    start, group, weight = membership
    for slot in range(begin, end):
        for member in range(start[links[slot]], start[links[slot] + 1]):
            cost += weight[member] * tangents[group[member]].cost
    return cost


@inline
def _differing_links(
    link_start: Ints, links: Ints, to: int, away: int, shared: bool, changed: Ints, rate: Floats, net: Floats
) -> int:
    """List the links that feel a shift between two paths, and return their number. The paths may have `shared` ones."""
    count = 0
    if shared:
        for side, sign in ((to, 1.0), (away, -1.0)):
            for slot in range(np.uint64(link_start[side]), np.uint64(link_start[side + 1])):
                net[links[slot]] += sign
    for side, sign in ((to, 1.0), (away, -1.0)):
        for slot in range(np.uint64(link_start[side]), np.uint64(link_start[side + 1])):
            changed[np.uint64(count)], rate[np.uint64(count)] = links[slot], sign
            count += not shared or net[links[slot]] != 0
            if shared:
                net[links[slot]] = 0
    return count


@inline
def _saving(fixed: float, tangents: Records, changed: Ints, rate: Floats, count: int) -> tuple[float, float]:
    """What one more unit shifted would save, and how fast that falls."""
    slope = 0.0
    for item in range(count):
        fixed -= rate[item] * tangents[changed[item]].cost
        slope += rate[item] * rate[item] * tangents[changed[item]].slope
    return fixed, slope


@inline
def _move(step: float, tangents: Records, curves: Records, changed: Ints, rate: Floats, count: int) -> bool:
    """Shift this much more. Returns whether any constraint left its tangent."""
    bent = False
    for item in range(count):
        tangent = tangents[changed[item]]
        tangent.flow += rate[item] * step
        if tangent.low <= tangent.flow <= tangent.high:
            tangent.cost += tangent.slope * rate[item] * step
        else:
            touch(tangent, curves[changed[item]])
            bent = True
    return bent


@in_place
def _refine(
    moved: float,
    most: float,
    fixed: float,
    enough: float,
    tangents: Records,
    curves: Records,
    scratch: Scratch,
    count: int,
) -> float:
    """Correct a shift that left its tangents. Slopes jump at a limit, so Newton's steps are held inside a bracket."""
    changed, rate, _ = scratch
    low, high = 0.0, np.inf
    for attempt in range(MAX_REFINEMENTS):
        saving, slope = _saving(fixed, tangents, changed, rate, count)
        if abs(saving) <= enough or (saving > 0 and moved == most):
            break
        low, high = (moved, high) if saving > 0 else (low, moved)
        target = min(most, moved + saving / slope)
        if not low < target < high or attempt % 3 == 2:
            target = (low + min(high, most)) / 2
        if attempt == MAX_REFINEMENTS - 1:
            target = low
        _move(target - moved, tangents, curves, changed, rate, count)
        moved = target
    return moved


@in_place
def sweep(
    choices: Paths, fixed: Floats, rota: Rota, costs: Costs, scratch: Scratch, tolerance: float, boost: float
) -> tuple[float, int]:
    """Visit the pairs that are awake. A path gives up flow when it is over `tolerance` dearer than the cheapest.

    Each shift is a Newton step, lengthened by the factor `boost`. Returns the route excess that was met, and the
    number of links read.
    """
    pair_start, link_start, links, flow = choices
    awake_until, now, period = rota
    tangents, curves, membership = costs
    changed, rate, net = scratch
    excess, work, grouped = 0.0, 0, len(membership.group) > 0
    for pair in range(len(awake_until)):
        if awake_until[pair] < now:
            continue
        first, last = pair_start[pair], pair_start[pair + 1]
        cheapest, least, dearest, total, demand, used = first, np.inf, -np.inf, 0.0, 0.0, 0
        glance = now > 1 and now % period and (pair + now) % EMPTY_SWEEPS
        for path in range(first, last):
            if glance and flow[path] == 0:
                continue
            work += link_start[path + 1] - link_start[path]
            cost = _path_cost(fixed[path], links, link_start[path], link_start[path + 1], tangents)
            if grouped:
                cost = _with_group_costs(cost, links, link_start[path], link_start[path + 1], tangents, membership)
            if cost < least:
                cheapest, least = path, cost
            if flow[path] > 0:
                dearest, total, demand = max(dearest, cost), total + flow[path] * cost, demand + flow[path]
                used += 1
        if used > 1 or dearest - least > tolerance:
            awake_until[pair] = now + (period if now else 1)  # most pairs that move at once then stay put
        excess += total - demand * least
        if dearest - least <= tolerance:
            continue

        for path in range(first, last):
            if path == cheapest or flow[path] <= 0:
                continue
            # Two paths alone have lost their common links already.
            count = _differing_links(link_start, links, cheapest, path, last - first > 2, changed, rate, net)
            if grouped:
                count = _add_groups(membership, changed, rate, net, count)
            work += 2 * count
            extra = fixed[path] - fixed[cheapest]
            saving, slope = _saving(extra, tangents, changed, rate, count)
            if saving > tolerance:
                moved = min(flow[path], boost * saving / slope)
                if _move(moved, tangents, curves, changed, rate, count):
                    moved = _refine(moved, flow[path], extra, SHIFT_ACCURACY * saving, tangents, curves, scratch, count)
                flow[path] -= moved
                flow[cheapest] += moved
    return excess, work
