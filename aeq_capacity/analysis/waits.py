"""Puts the delays and queues on links down to the constraints that cause them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..solver.jit import Flags, Floats
from .run import Run

# The metres of lane that a queued PCE takes: a car and the gap before it, or 133 to the kilometre.
JAM_SPACING = 7.5


class Blame(NamedTuple):
    """The wait on a link that each constraint causes. Members are in the order of `problem.groups.data`."""

    own: Floats  # by link
    member: Floats
    holds: Flags  # by member: whether its group's delay or queue falls on it


def _group_of_members(run: Run) -> np.ndarray:
    problem = run.model.problem
    return np.repeat(np.arange(problem.links, len(problem.limit)), np.diff(problem.groups.indptr))


def blame(run: Run) -> Blame:
    """Under hard limits the delays add up. A residual queue is all down to the tightest constraint."""
    problem, delay, queues = run.model.problem, run.solution.delay, run.solution.queues
    group, link = _group_of_members(run), problem.groups.indices
    own, member = delay[: problem.links], problem.groups.data * delay[group]
    if not queues:
        return Blame(own, member, np.ones(len(link), bool))
    holds = queues.held_by[link] == group
    return Blame(own * (queues.held_by < problem.links), member + own[link] * holds, holds | problem.closed[group])


def _totals(run: Run, caused: Blame, by_link: Floats) -> Floats:
    """By constraint: the sum of the waits that it causes, each times its link's value."""
    problem = run.model.problem
    totals = np.bincount(_group_of_members(run), caused.member * by_link[problem.groups.indices], len(problem.limit))
    return np.r_[caused.own * by_link, totals[problem.links :]]


def wait_columns(run: Run) -> dict[str, Floats]:
    """By constraint. A group's `queue_delay` is per unit of its sum, and its `wait` is the mean over its traffic."""
    problem, caused, groups = run.model.problem, blame(run), run.model.problem.groups
    flow = run.wanted if run.solution.queues else run.flow
    delay = np.r_[caused.own, run.solution.delay[problem.links :]]
    mean, least, most = delay.copy(), delay.copy(), delay.copy()
    for group, constraint in enumerate(range(problem.links, len(delay))):
        members = np.arange(*groups.indptr[group : group + 2])
        members = members[caused.holds[members]]
        waits, flows = caused.member[members], flow[groups.indices[members]]
        if (used := flows > 0).any():
            if run.solution.queues:
                delay[constraint] = waits @ flows / (groups.data[members] @ flows)
            waits = waits[used]
        if len(waits):
            mean[constraint] = np.average(waits, weights=flows[used] if used.any() else None)
            least[constraint], most[constraint] = waits.min(), waits.max()
    time_lost = _totals(run, caused, run.delayed_vehicles)
    return {"queue_delay": delay, "time_lost": time_lost, "wait": mean, "least_wait": least, "most_wait": most}


def queued_vehicles(run: Run) -> Floats:
    """By link. A queue has the mix of the traffic that leaves it. There is none without a period."""
    queue, preload = run.queue, run.model.problem.preload * (not run.solution.queues)
    vehicles = sum(flow.sum(axis=1) for flow in run.core_flow) + preload
    flow = run.solution.class_flow.sum(axis=0) + preload
    return np.zeros(len(flow)) if queue is None else np.divide(queue * vehicles, flow, out=0 * flow, where=flow > 0)


def left_in_queues(run: Run) -> float:
    """The trips that have not arrived when the period ends."""
    return float(queued_vehicles(run).sum()) if run.solution.queues else 0.0


def queue_lengths(run: Run) -> tuple[Floats, Floats] | None:
    """By link: the queue in metres, and as a share of the link. They are NaN where those are not known.

    A turn's queue stands on its approach, with any others there.
    """
    queue, lanes, metres = run.queue, run.model.lanes, run.model.metres
    if queue is None or lanes is None or metres is None:
        return None
    queued = np.flatnonzero(queue > 0)
    road = run.model.road_of(queued)
    length, filled = np.zeros((2, len(queue)))
    length[queued] = JAM_SPACING * np.bincount(road, queue[queued])[road] / lanes[road]
    filled[queued] = length[queued] / metres[road]
    return length, filled


def queue_table(run: Run) -> pd.DataFrame:
    """By constraint, with no columns if there is no period. A group has the longest queue that it adds to."""
    problem, caused, delay = run.model.problem, blame(run), run.queue_delay
    table = pd.DataFrame(index=range(len(problem.limit)))
    if run.model.period:
        table["queue"] = _totals(run, caused, np.divide(queued_vehicles(run), delay, out=0 * delay, where=delay > 0))
    if lengths := queue_lengths(run):
        constraint = np.r_[np.arange(problem.links), _group_of_members(run)]
        link, adds = np.r_[np.arange(problem.links), problem.groups.indices], np.r_[caused.own, caused.member] > 0
        length, filled = (pd.Series(np.where(adds, each[link], 0.0)).groupby(constraint) for each in lengths)
        spills = (filled.max() > 1).astype("boolean")
        table["queue_length"] = length.max().where(length.count() == length.size())
        table["spills_back"] = spills.where(spills | (filled.count() == filled.size()))
    return table
