"""The limits that bind, the places that they form, and what drivers wait there."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.links import SIDES
from ..solver.jit import Floats, Ints
from ..solver.problem import ROUNDING, Problem
from .chains import chains
from .run import Run
from .waits import queue_table, wait_columns
from .wording import counted, listed, number, spread, titled

# A constraint this close to its limit, relatively, is binding even without a delay.
BINDING = 1e-6
PLACES_SHOWN, LINKS_NAMED = 15, 4


class Place(NamedTuple):
    """A link, a turn, a group, or links in series. Such a chain's limit, flow and excess are its tightest link's."""

    kind: str  # "link", "turn", "group" or "chain"
    links: Ints  # the user's own, with its approach for a turn
    label: str  # its links, its turn, or "group"
    name: str  # its streets', or the group's
    limit: float
    flow: float
    excess: float
    wait: float
    wait_text: str  # with a group's range
    time_lost: float
    queue: float  # vehicles; NaN without a period
    queue_length: float  # metres; NaN where it is not known
    spills_back: bool


def excess_over(problem: Problem, usage: Floats) -> Floats:
    """By constraint. Rounding is no excess."""
    return np.where(usage > problem.limit * (1 + ROUNDING), usage - problem.limit, 0.0)


def binding(run: Run, usage: Floats) -> Ints:
    """Barriers leave a trace of delay everywhere, so a delay counts when its share of a trip beats the spare share."""
    problem, delay = run.model.problem, run.solution.delay
    spare = 1 - problem.saturation(usage)
    if queues := run.solution.queues:
        # A group may hold a queue and yet have room, where tighter limits hold its other members.
        reached = np.flatnonzero((spare <= BINDING) | (problem.closed & (delay > 0)))
        return np.union1d(reached, queues.held_by[queues.share < 1])
    demand = sum(trips.demand.sum() for trips in problem.classes)
    trip_time = run.solution.class_flow.sum(axis=0) @ run.solution.time / demand if demand else 0.0
    heaviest = np.r_[np.ones(problem.links), problem.groups.max(axis=1).toarray()]
    return np.flatnonzero((delay * heaviest > np.where(problem.closed, 0, spare) * trip_time) | (spare <= BINDING))


def constraint_table(run: Run, constraints: Ints) -> pd.DataFrame:
    problem = run.model.problem
    usage = problem.usage(run.flow)
    columns = {
        "limit": problem.limit,
        "flow": usage,
        "saturation": problem.saturation(usage),
        "excess": excess_over(problem, usage),
        **wait_columns(run),
    }
    return run.model.identify(constraints).assign(**{name: values[constraints] for name, values in columns.items()})


def _ranked(run: Run) -> pd.DataFrame:
    """The binding constraints by place, worst first, with each one's number as the index."""
    found = chains(run, binding(run, run.model.problem.usage(run.flow)))
    constraints = np.array([constraint for chain in found for constraint in chain], int)
    table = constraint_table(run, constraints).set_index(constraints).join(queue_table(run))
    chain = np.repeat(np.arange(len(found)), [len(each) for each in found])
    sums = table.groupby(chain)[["time_lost", "excess", "wait"]].sum()
    place = np.argsort(np.lexsort((-sums.excess, -sums.time_lost))) + 1
    table.insert(table.columns.get_loc("wait"), "place", place[chain])
    return table.assign(wait=sums.wait.to_numpy()[chain]).sort_values("place", kind="stable")


def bottlenecks(run: Run) -> pd.DataFrame:
    return _ranked(run).drop(columns=["least_wait", "most_wait"]).reset_index(drop=True)


def places(run: Run, street_names: np.ndarray | None = None) -> list[Place]:
    """Worst first. `street_names`, by link, stand in for the model's own."""
    problem, found = run.model.problem, []
    table = _ranked(run)
    table = table.assign(
        queue=table.get("queue", np.nan),
        queue_length=table.get("queue_length", np.nan),
        spills_back=table.spills_back.fillna(False) if "spills_back" in table else False,
    )
    for _, members in groupby(table.itertuples(), lambda row: row.place):
        rows = list(members)
        # Behind residual queues every link of a chain is full, and the last lets out least.
        fullest = rows[-1] if run.solution.queues else max(rows, key=lambda row: row.saturation)
        names = [row.name for row in rows]
        links, wait = np.array([row.Index for row in rows]), number(fullest.wait)
        if fullest.kind == "group":
            links, label = problem.groups[links - problem.links].indices, "group"
            wait += spread(fullest.least_wait, fullest.most_wait)
        elif fullest.kind == "turn":
            label, names = run.model.label(links[0]), list(run.model.names(links, street_names))
        else:
            label = listed([f"{row.link_id} {SIDES[row.direction]}" for row in rows], LINKS_NAMED)
            names = names if street_names is None else list(street_names[links])
        found.append(
            Place(
                kind="chain" if len(rows) > 1 else fullest.kind,
                links=run.model.road_of(links),
                label=label,
                name=", ".join(dict.fromkeys(filter(None, names))),
                limit=fullest.limit,
                flow=fullest.flow,
                excess=fullest.excess,
                wait=fullest.wait,
                wait_text=wait if fullest.flow > 0 else "closed",
                time_lost=sum(row.time_lost for row in rows),
                queue=sum(row.queue for row in rows),
                queue_length=sum(row.queue_length for row in rows),
                spills_back=any(row.spills_back for row in rows),
            )
        )
    return found


def spillback_text(found: list[Place]) -> str:
    if not (count := sum(place.spills_back for place in found)):
        return ""
    return (
        f"At {counted(count, 'place')} a queue outgrows its link. Spillback is not modelled, so delays on the links "
        "before it are understated."
    )


def summary_text(run: Run) -> str:
    """A short table of the worst places, under its title. It is empty if no limit binds."""
    if not (found := places(run)):
        return ""
    shown, unit = found[:PLACES_SHOWN], run.model.time_unit
    columns = {
        "place": [str(rank) for rank in range(1, len(shown) + 1)],
        "links": [place.label for place in shown],
        "name": [" ".join(place.name.split()) for place in shown],
        "limit": [number(place.limit) for place in shown],
        "flow": [number(place.flow) for place in shown],
        "excess": [number(place.excess) if place.excess else "" for place in shown],
        titled("wait", unit): [place.wait_text for place in shown],
        titled("time lost", unit, "veh"): [number(place.time_lost) for place in shown],
        "queue (veh)": [number(place.queue) for place in shown],
        "length (m)": [number(place.queue_length) + "*" * place.spills_back for place in shown],
    }
    table = pd.DataFrame({title: cells for title, cells in columns.items() if any(cells)}).to_string(index=False)
    more = f"\n... and {len(found) - len(shown):,} more" if len(found) > len(shown) else ""
    mark = "* " * any(place.spills_back for place in shown)
    note = f"\n{mark}{spills}" if (spills := spillback_text(found)) else ""
    return f"Bottlenecks, worst first:\n{table}{more}{note}"
