"""Gradient projection through queues, with slopes that come from the loading's own equations.

A trip that moves onto a segment adds 1 to the demand of each of its links. It adds less to their inflows: only the
share that got through the queues before, less the traffic that it displaces in those queues. That differs by orders of
magnitude between the trips that use one link, so no slope that belongs to the link alone would suit them all. Each
shift therefore follows its own trips along both segments. Its effects on other links wait for the next loading.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..cost_functions import VDF_REACH, running_time
from ..jit import Records, in_place, inline
from ..loading.propagation import Movements, Supply
from ..loading.waits import mean_wait
from ..paths.gradient_projection import SHIFT_ACCURACY
from ..paths.path_list import Paths

# A shift that has not found the point of equal costs after so many trials falls back to a safe, shorter one.
MOST_REFINEMENTS = 12
# Displaced traffic is no longer followed once it is below this share of the traffic that displaced it.
NEGLIGIBLE = 0.02

# One record for each link. A *ratio* is the inverse of a reduction factor, and the greatest of a link's ratios holds.
QUEUED_LINK = np.dtype(
    [
        ("demand", float),
        ("inflow", float),
        ("by_demand", float),  # the derivative of the cost by the demand
        ("by_inflow", float),  # and by the inflow, through its own limit or its running time
        ("low", float),  # between these inflows, nothing holds it and its cost follows those two derivatives
        ("high", float),
        ("most_spread", float),  # a bound on demand / inflow, which loses its meaning as a link empties
        ("holder", np.int32),  # FREE, OWN, BLOCKED, or a group's number
        ("blocker", np.int32),  # the turn into a full link that restricts it most, or -1
        ("per_capacity", float),  # 1 / its own limit less the preload
        ("queue", float),  # what is carried over and stands on it at the start, which counts in the inflow
        ("to_come", float),  # what is carried over and has yet to reach it
        ("per_exit", float),  # 1 / the rate at which such a queue clears, while nothing holds the link
        ("ratio", float),  # the one that holds
        ("by_ratio", float),  # the derivative of the cost by a ratio that a group or a full link sets
        ("blocked_ratio", float),  # what wants to make that turn, over what may
        ("per_served", float),  # 1 / what may
        ("anchor", float),  # the outflow at which the running time and its slope were worked out
        ("time", float),
        ("time_slope", float),
        ("preload", float),
        ("wait", float),  # the queue delay that the model shows
        ("kept", float),  # the part of it that is kept from the last loading, while the model is softened
        ("start", float),  # the demand at the last loading
        ("damping", float),  # the slope of an extra cost on the change since then
        ("start_inflow", float),  # the inflow at the last loading
        ("stiffness", float),  # the slope of an extra cost on its change, which a trip pays for the inflow that it adds
    ]
)
FREE, OWN, BLOCKED = -1, -2, -3


class QueueModel(NamedTuple):
    """The link costs near the last loading."""

    links: Records
    cost: Floats  # by link
    curves: Records
    group_ratio: Floats
    member_rate: Floats  # by entry of `supply.membership`: the group's ratio gained for each PCE of the link's inflow
    supply: Supply
    turns: Movements
    share: Floats  # by turn
    period: float  # times the share of the delays' true slopes that the model shows


class Effect(NamedTuple):
    """What a shift of one trip does. `change` has, by constraint, the demand, the inflow and the ratio that it adds."""

    changed: Ints
    change: Floats
    listed: Ints  # by constraint: 1 while it is among the `changed`


@inline
def evaluate(model: QueueModel, index: Any) -> None:
    """Work out a link's cost and its derivatives from its demand, inflow and ratios."""
    link = model.links[index]
    inflow = max(link.inflow, link.queue)
    pressure, holder = inflow * link.per_capacity, OWN
    if link.blocked_ratio > pressure:
        pressure, holder = link.blocked_ratio, BLOCKED
    if len(model.group_ratio):
        for member in range(model.supply.membership.start[index], model.supply.membership.start[index + 1]):
            group = model.supply.membership.group[member] - len(model.links)
            if model.group_ratio[group] > pressure:
                pressure, holder = model.group_ratio[group], group
    ratio, holder = max(pressure, 1.0), holder if pressure > 1 else FREE
    outflow = inflow / ratio + link.preload
    if not abs(outflow - link.anchor) <= VDF_REACH * link.anchor:
        link.anchor = outflow
        link.time, link.time_slope = running_time(model.curves[index], outflow)
    cost = link.time + link.time_slope * (outflow - link.anchor) + link.damping * (link.demand - link.start)
    link.ratio, link.holder, link.by_demand, link.by_inflow, link.by_ratio = (
        ratio,
        holder,
        link.damping,
        link.time_slope,
        0.0,
    )
    link.wait, link.low, link.high = link.kept, np.inf, -np.inf
    if holder != FREE or link.queue > 0:
        entering, first, spread = max(inflow - link.queue, 0.0), 0.0, link.most_spread
        if entering > 0:
            first, spread = link.to_come / entering, (link.to_come + max(link.demand, 0.0)) / entering
            if holder != OWN or link.queue > 0:
                spread = min(max(spread, 1.0), link.most_spread)
                first = min(first, spread)
        per_exit, growth = link.per_capacity, ratio - 1
        if link.queue > 0:
            per_exit = ratio / inflow if holder != FREE else min(link.per_exit, 1 / inflow)
            growth = entering * per_exit - 1
        wait, by_first, by_last = mean_wait(link.queue * per_exit, growth, first, spread)
        link.wait += model.period * wait
        by_growth = model.period * (by_first * first + by_last * spread)
        if holder == OWN and growth > 0:
            link.by_demand += model.period * by_last * growth / entering
            link.by_inflow = by_growth / entering
        elif holder in (OWN, FREE):
            link.by_inflow += by_growth * per_exit
        else:
            link.by_inflow, link.by_ratio = link.time_slope / ratio, by_growth
    elif link.kept > 0:  # the kept wait falls away as the link, or its nearest limit, gets room
        spread = link.most_spread / 2
        link.wait = max(link.kept + model.period * spread * (pressure - 1) / 2, 0.0)
        link.by_inflow += model.period * spread * pressure / (2 * inflow) if link.wait > 0 and inflow > 0 else 0.0
    elif link.blocker < 0 and not len(model.group_ratio):
        link.low = max((1 - VDF_REACH) * link.anchor - link.preload, 0.0)
        link.high = min((1 + VDF_REACH) * link.anchor - link.preload, 1 / link.per_capacity)
    model.cost[index] = cost + link.wait


@inline
def _note(effect: Effect, index: int, count: int) -> int:
    if not effect.listed[index]:
        effect.listed[index], effect.changed[count] = 1, index
        effect.change[index, 0] = effect.change[index, 1] = effect.change[index, 2] = 0.0
        return count + 1
    return count


@in_place
def _follow(links: Ints, reach: float, sign: float, model: QueueModel, effect: Effect, count: int) -> int:
    """Follow one trip along a segment, which is written last link first. Add its effect, and return the new count."""
    displaced, turns = 0.0, model.turns
    for slot in range(len(links) - 1, -1, -1):
        index = links[slot]
        link, inflow, count = model.links[index], reach + displaced, _note(effect, index, count)
        effect.change[index, 0] += sign
        effect.change[index, 1] += sign * inflow
        if sign > 0 and link.most_spread * reach < 1:
            link.most_spread = 2 / reach
        if displaced == 0 and link.low <= link.high:
            continue
        rise = inflow * link.per_capacity if link.holder == OWN else 0.0
        turn = np.int64(link.blocker)  # where the next link is not known, the trip is taken to be caught
        if slot and (displaced != 0 or link.holder != FREE or turn >= 0):
            turn = np.int64(turns.start[index])
            while turns.onto[turn] != links[slot - 1]:
                turn += 1
        if link.blocker >= 0:
            blocked_rise = (reach * (turn == link.blocker) + displaced * model.share[link.blocker]) * link.per_served
            effect.change[index, 2] += sign * max(blocked_rise, 0.0)
            rise = blocked_rise if link.holder == BLOCKED else rise
        if len(model.group_ratio):
            for member in range(model.supply.membership.start[index], model.supply.membership.start[index + 1]):
                group = model.supply.membership.group[member]
                count = _note(effect, group, count)
                effect.change[group, 2] += sign * inflow * model.member_rate[member]
                rise = inflow * model.member_rate[member] if link.holder == group - len(model.links) else rise
        if link.holder != FREE:
            reach, displaced = reach / link.ratio, (displaced - link.inflow * rise / link.ratio) / link.ratio
        if displaced != 0 and slot:
            displaced = max(displaced * model.share[turn], -reach)
            displaced = displaced if abs(displaced) > NEGLIGIBLE * reach else 0.0
    return count


@inline
def _saving(fixed: float, model: QueueModel, effect: Effect, count: int) -> tuple[float, float]:
    """What one more trip shifted would save, and how fast that falls."""
    slope, size = 0.0, len(model.links)
    for item in range(count):
        index = effect.changed[item]
        if index < size:
            link, demand, inflow = model.links[index], effect.change[index, 0], effect.change[index, 1]
            fixed -= inflow * link.stiffness * (link.inflow - link.start_inflow)
            slope += inflow * link.stiffness * inflow
            if demand == 0:
                continue
            fixed -= demand * model.cost[index]
            slope += demand * (link.by_demand * demand + link.by_inflow * inflow)
            if link.holder == BLOCKED or (link.holder >= 0 and effect.listed[size + link.holder]):
                rise = effect.change[size + link.holder if link.holder >= 0 else np.int64(index), 2]
                slope += demand * link.by_ratio * rise
    return fixed, max(slope, 0.0)


@in_place
def _move(step: float, model: QueueModel, effect: Effect, count: int) -> None:
    size, supply = len(model.links), model.supply
    for item in range(count if len(model.group_ratio) else 0):
        if effect.changed[item] >= size:
            model.group_ratio[effect.changed[item] - size] += step * effect.change[effect.changed[item], 2]
    for item in range(count):
        index = effect.changed[item]
        if index < size:
            link, demand, inflow = model.links[index], step * effect.change[index, 0], step * effect.change[index, 1]
            link.demand += demand
            link.inflow += inflow
            if link.low <= link.inflow <= link.high:
                model.cost[index] += link.by_demand * demand + link.by_inflow * inflow
            else:
                link.blocked_ratio += step * effect.change[index, 2]
                evaluate(model, index)
    for item in range(count if len(model.group_ratio) else 0):
        group = np.int64(effect.changed[item]) - size
        for slot in range(supply.group_start[group], supply.group_start[group + 1]) if group >= 0 else range(0):
            evaluate(model, np.uint32(supply.member[slot]))


@inline
def _shift(
    least: float, most: float, extra: float, tolerance: float, model: QueueModel, effect: Effect, count: int
) -> float:
    """Shift flow until the two segments cost the same. Slopes jump at a limit, so Newton's steps stay in a bracket."""
    saving, slope = _saving(extra, model, effect, count)
    if not (saving > tolerance and most > 0):
        return 0.0
    moved, low, high, enough = 0.0, 0.0, np.inf, SHIFT_ACCURACY * saving
    for attempt in range(MOST_REFINEMENTS):
        target = min(most, moved + saving / slope)
        if not low < target < high or attempt % 3 == 2:
            target = (low + min(high, most)) / 2
        if attempt == MOST_REFINEMENTS - 1:
            target = max(low, min(least, most))
        _move(target - moved, model, effect, count)
        moved, (saving, slope) = target, _saving(extra, model, effect, count)
        if abs(saving) <= enough or (saving > 0 and moved == most):
            break
        low, high = (moved, high) if saving > 0 else (low, moved)
    return moved


@inline
def _needs_a_trace(links: Ints, flow: float, model: QueueModel) -> bool:
    """Whether to empty this path would empty a link whose wait depends on who uses it, as a group's members' do."""
    for index in links:
        link = model.links[index]
        if link.holder >= 0 and link.demand < 2 * flow and link.most_spread > 2:
            return True
    return False


@in_place
def shift_through_queues(
    segments: Paths, fixed: Floats, reach: Floats, model: QueueModel, effect: Effect, tolerance: float, trace: float
) -> int:
    """Make one pass over all sets of alternative segments.

    Parameters
    ----------
    segments
        The sets, whose flows are changed.
    fixed, reach
        By segment: its constant cost, and the share of its trips that reach its start within the period.
    model
        The link costs, which follow the shifts.
    effect
        Working space.
    tolerance
        Cost differences up to this are left alone.
    trace
        The share of a set's flow that stays on a member of a group which would otherwise be empty. An empty member
        shows the wait of a driver who met no queue before it, which would draw the same traffic back at once.

    Returns
    -------
    The work of the pass, in units of two links read.
    """
    pair_start, link_start, links, flow = segments
    work = len(links)
    for pas in range(len(pair_start) - 1):
        first, last = pair_start[pas], pair_start[pas + 1]
        cheapest, least, dearest, demand = first, np.inf, -np.inf, 0.0
        for path in range(first, last):
            cost = fixed[path]
            for slot in range(np.uint64(link_start[path]), np.uint64(link_start[path + 1])):
                cost += model.cost[links[slot]]
            if cost < least:
                cheapest, least = path, cost
            if flow[path] > 0:
                dearest, demand = max(dearest, cost), demand + flow[path]
        for path in range(first, last if dearest - least > tolerance else first):
            if path != cheapest and flow[path] > 0:
                away, most = links[link_start[path] : link_start[path + 1]], flow[path]
                if len(model.group_ratio) and _needs_a_trace(away, most, model):
                    most -= trace * demand
                count = _follow(away, reach[path], -1.0, model, effect, 0)
                count = _follow(
                    links[link_start[cheapest] : link_start[cheapest + 1]], reach[path], 1.0, model, effect, count
                )
                moved = _shift(trace * demand, most, fixed[path] - fixed[cheapest], tolerance, model, effect, count)
                flow[path] -= moved
                flow[cheapest] += moved
                for item in range(count):
                    effect.listed[effect.changed[item]] = 0
                work += 4 * count
    return work // 2
