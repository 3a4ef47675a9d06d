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
from .wording import listed, number, spread

# A constraint this close to its limit, relatively, is binding even without a delay.
BINDING = 1e-6
PLACES_SHOWN, LINKS_NAMED = 15, 4


class Place(NamedTuple):
    """A link, a group, or a chain of links in series. A chain's limit, flow and excess are its fullest link's."""

    kind: str  # "link", "group" or "chain"
    links: Ints
    label: str  # its links, or "group"
    name: str  # its streets', or the group's
    limit: float
    flow: float
    excess: float
    wait: float
    wait_text: str  # with a group's range
    time_lost: float


def excess_over(problem: Problem, usage: Floats) -> Floats:
    """By constraint. Rounding is no excess."""
    return np.where(usage > problem.limit * (1 + ROUNDING), usage - problem.limit, 0.0)


def binding(run: Run, usage: Floats) -> Ints:
    """Barriers leave a trace of delay everywhere, so a delay counts when its share of a trip beats the spare share."""
    problem, delay = run.model.problem, run.solution.delay
    demand = sum(trips.demand.sum() for trips in problem.classes)
    trip_time = run.solution.class_flow.sum(axis=0) @ run.solution.time / demand if demand else 0.0
    heaviest = np.r_[np.ones(problem.links), problem.groups.max(axis=1).toarray()]
    spare = 1 - problem.saturation(usage)
    return np.flatnonzero((delay * heaviest > np.where(problem.closed, 0, spare) * trip_time) | (spare <= BINDING))


def _waits(run: Run) -> dict[str, Floats]:
    """By constraint. A group's delay is per unit of its sum, and its members' drivers wait their weight times that."""
    groups, delay, flow = run.model.problem.groups, run.solution.delay, run.flow
    mean, least, most = delay.copy(), delay.copy(), delay.copy()
    for group, constraint in enumerate(range(len(flow), len(delay))):
        members = slice(*groups.indptr[group : group + 2])
        waits, flows = groups.data[members] * delay[constraint], flow[groups.indices[members]]
        used = flows > 0
        if used.any():
            waits = waits[used]
        if len(waits):
            mean[constraint] = np.average(waits, weights=flows[used] if used.any() else None)
            least[constraint], most[constraint] = waits.min(), waits.max()
    return {"wait": mean, "least_wait": least, "most_wait": most}


def constraint_table(run: Run, constraints: Ints) -> pd.DataFrame:
    problem, delay = run.model.problem, run.solution.delay
    usage = problem.usage(run.flow)
    vehicles = problem.usage(sum(flow.sum(axis=1) for flow in run.core_flow) + problem.preload)
    columns = {
        "limit": problem.limit,
        "flow": usage,
        "saturation": problem.saturation(usage),
        "excess": excess_over(problem, usage),
        "queue_delay": delay,
        "time_lost": delay * vehicles,
        **_waits(run),
    }
    return run.model.identify(constraints).assign(**{name: values[constraints] for name, values in columns.items()})


def _ranked(run: Run) -> pd.DataFrame:
    """The binding constraints by place, worst first, with each one's number as the index."""
    found = chains(run, binding(run, run.model.problem.usage(run.flow)))
    constraints = np.array([constraint for chain in found for constraint in chain], int)
    table = constraint_table(run, constraints).set_index(constraints)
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
    for _, members in groupby(_ranked(run).itertuples(), lambda row: row.place):
        rows = list(members)
        fullest, names = max(rows, key=lambda row: row.saturation), [row.name for row in rows]
        links, wait = np.array([row.Index for row in rows]), number(fullest.wait)
        if fullest.kind == "group":
            links, label = problem.groups[links - problem.links].indices, "group"
            wait += spread(fullest.least_wait, fullest.most_wait)
        else:
            label = listed([f"{row.link_id} {SIDES[row.direction]}" for row in rows], LINKS_NAMED)
            names = names if street_names is None else list(street_names[links])
        found.append(
            Place(
                kind="chain" if len(rows) > 1 else fullest.kind,
                links=links,
                label=label,
                name=", ".join(dict.fromkeys(filter(None, names))),
                limit=fullest.limit,
                flow=fullest.flow,
                excess=fullest.excess,
                wait=fullest.wait,
                wait_text=wait if fullest.flow > 0 else "closed",
                time_lost=sum(row.time_lost for row in rows),
            )
        )
    return found


def summary_text(run: Run) -> str:
    """A short table of the worst places, under its title. It is empty if no limit binds."""
    if not (found := places(run)):
        return ""
    shown = found[:PLACES_SHOWN]
    columns = {
        "place": [str(rank) for rank in range(1, len(shown) + 1)],
        "links": [place.label for place in shown],
        "name": [" ".join(place.name.split()) for place in shown],
        "limit": [number(place.limit) for place in shown],
        "flow": [number(place.flow) for place in shown],
        "excess": [number(place.excess) if place.excess else "" for place in shown],
        "wait": [place.wait_text for place in shown],
        "time lost": [number(place.time_lost) for place in shown],
    }
    table = pd.DataFrame({title: cells for title, cells in columns.items() if any(cells)}).to_string(index=False)
    more = f"\n... and {len(found) - len(shown):,} more" if len(found) > len(shown) else ""
    return f"Bottlenecks, worst first:\n{table}{more}"
