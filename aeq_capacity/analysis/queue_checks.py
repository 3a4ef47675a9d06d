"""The conditions of residual queues, recomputed from the paths with formulas that are not the solver's."""

from collections.abc import Iterator

import numpy as np

from ..solver.flows.loading import Queues, passing_flows
from ..solver.flows.paths import pair_of
from ..solver.jit import Floats
from ..solver.problem import ROUNDING, Problem
from .run import Run
from .wording import timed

# Flows must follow from the paths and the shares this closely, relatively.
CONSISTENT = 1e-6
# Under this share of the largest value, a difference is the rounding of sums.
NOISE = 1e-12


def _stray(found: Floats, expected: Floats, accuracy: float, scale: float) -> int | None:
    """Where they differ most, if anywhere by more than the accuracy. NaN differs from everything."""
    over = np.abs(found - expected) - accuracy * np.abs(expected) - NOISE * scale
    return None if (over <= 0).all() else int(np.argmax(over))


def _demand_faults(run: Run) -> Iterator[str]:
    for index, (demand, trips) in enumerate(zip(run.model.demands, run.model.problem.classes, strict=True)):
        for block in (block for block in run.solution.blocks if block.trip_class == index):
            due = trips.demand[block.first_pair :][: len(block.pairs.demand)]
            carried = np.bincount(pair_of(block.paths.pair_start), np.abs(block.paths.flow), len(due)).astype(float)
            if (at := _stray(carried, due, ROUNDING, due.max())) is not None:
                origin, destination = (
                    demand.zones[end[block.first_pair + at]] for end in (trips.origin, trips.destination)
                )
                yield (
                    f"the paths of class '{demand.name}' from zone {origin} to zone {destination} carry "
                    f"{carried[at] / demand.pce:,.10g} of its {due[at] / demand.pce:,.10g} trips"
                )
                return


def _allowed_shares(problem: Problem, entering: Floats) -> tuple[Floats, Floats]:
    """What each constraint would let out of the traffic that enters it, and by link the least of those."""
    load, room = problem.usage(entering), np.maximum(problem.room, 0)
    allowed = np.divide(room, load, out=np.ones(len(load)), where=load > room)
    least, groups = allowed[: problem.links].copy(), problem.groups
    counted = groups.data > 0
    np.minimum.at(least, groups.indices[counted], np.repeat(allowed[problem.links :], np.diff(groups.indptr))[counted])
    return allowed, least


def _flow_faults(run: Run, queues: Queues) -> Iterator[str]:
    label, leaving = run.model.label, np.zeros_like(run.solution.class_flow)
    for block in run.solution.blocks:
        leaving[block.trip_class] += passing_flows(block.paths, queues.share)
    wanted = run.chosen.sum(axis=0)
    for verb, found, expected in (
        ("is chosen by", queues.wanted, wanted),
        ("takes in", queues.entering, leaving.sum(axis=0) / queues.share),
        ("lets out, of one class,", run.solution.class_flow.ravel(), leaving.ravel()),
    ):
        if (at := _stray(found, expected, CONSISTENT, wanted.max())) is not None:
            yield f"{label(at % len(wanted))} {verb} {found[at]:,.10g} PCE, but its paths give {expected[at]:,.10g}"
            return


def _share_faults(run: Run, queues: Queues) -> Iterator[str]:
    label, (allowed, least) = run.model.label, _allowed_shares(run.model.problem, queues.entering)
    if (at := _stray(queues.share, least, ROUNDING, 0)) is not None:
        yield f"{label(at)} lets out {queues.share[at]:.10g} of what enters it, but its limits give {least[at]:.10g}"
    elif (at := _stray(allowed[queues.held_by], least, ROUNDING, 0)) is not None:
        yield f"the queue on {label(at)} is put down to {label(queues.held_by[at])}, which does not hold it"


def _delay_faults(run: Run, queues: Queues) -> Iterator[str]:
    """A closed constraint has no queue. Its delay is whatever keeps traffic off it, which the gap tests."""
    model, problem, delay = run.model, run.model.problem, run.solution.delay
    leaving, due = queues.entering * queues.share, np.zeros(len(delay))
    held = np.flatnonzero(leaving > 0)
    due[held] = problem.period / 2 * queues.wanted[held] * (1 - queues.share[held]) / leaving[held]
    # On a group's empty member, f / q is any ratio of 1 or more, depending on who would come.
    empty = np.flatnonzero((queues.wanted <= ROUNDING * queues.wanted.max()) & (queues.share < 1))
    due[empty] = np.maximum(problem.period / 2 * (1 / queues.share[empty] - 1), delay[empty])
    if (at := _stray(np.where(problem.closed, 0, delay), due, CONSISTENT, problem.period)) is not None:
        found, expected = (timed(f"{value[at]:,.10g}", model.time_unit) for value in (delay, due))
        yield f"{model.label(at)} has a delay of {found}, but its queue gives {expected}"


def queue_faults(run: Run, queues: Queues) -> list[str]:
    """All but the gap, the limits and the balance at nodes, which every policy shares."""
    if not ((queues.share > 0) & (queues.share <= 1)).all():
        return ["the share that a link lets out is out of range"]
    return [*_demand_faults(run), *_flow_faults(run, queues), *_share_faults(run, queues), *_delay_faults(run, queues)]
