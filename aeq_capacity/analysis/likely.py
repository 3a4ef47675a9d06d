"""Each class's most likely routes: of all those that add up to a run's link flows, the ones of maximum entropy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceWarning, remedy_for, warn
from ..model.definition import Model
from ..solver.equilibrium import Solution
from ..solver.flows.paths import Paths
from ..solver.jit import Floats, Ints
from ..solver.likely import readings
from ..solver.likely.dial import Web, carry
from ..solver.likely.split import Split, listed_routes, most_likely
from ..solver.routing.router import Router
from .alike import Kinds
from .loose_turns import within_limits
from .run import Run

# Shares of pairs that differ by less than this, relatively, differ by rounding.
SAME_SHARE = 1e-12


class Travel(NamedTuple):
    """Some of a class's trips on a web of routes. A pair may be listed several times, here and in other parts."""

    web: Web
    share: Floats
    pair: Ints
    end: Ints
    vehicles: Floats  # a row for each of `pair`, by cores

    def _endings(self) -> Iterator[Floats]:
        """For each core, by node."""
        return (np.bincount(self.end, trips, len(self.web.first) - 1).astype(float) for trips in self.vehicles.T)

    def _through(self, links: int) -> Iterator[Floats]:
        return (carry(self.web, self.share, ending, links + 1)[0] for ending in self._endings())

    def load(self, links: int) -> Floats:
        """Links by cores."""
        return np.column_stack([carry(self.web, self.share, ending, links + 1)[1][:-1] for ending in self._endings()])

    def mean_sums(self, link_value: Floats) -> Floats:
        """By row."""
        return readings.mean_sums(self.web, self.share, np.ascontiguousarray(link_value))[self.end]

    def crossing(self, selected: Floats) -> tuple[Floats, Floats]:
        """The vehicles that use any selected link: rows by cores, and links by cores."""
        before = readings.crossed(self.web, self.share, selected)
        loads = [readings.crossing_load(self.web, self.share, ending, selected, before) for ending in self._endings()]
        return self.vehicles * before[self.end, None], np.column_stack(loads)

    def turning(self, turns: readings.Turns, passing: Floats) -> Floats:
        """Turns by cores."""
        flows = self._through(len(passing))
        return np.column_stack([readings.turning(self.web, self.share, flow, passing, turns) for flow in flows])

    def few_paths(self, links: int) -> Iterator[tuple[Ints, Ints, Paths]]:
        """Paths of vehicles that add up to `load`, each with its pair and its core."""
        for core, through in enumerate(self._through(links)):
            flow, trips = self.share * np.repeat(through, np.diff(self.web.first)), self.vehicles[:, core].copy()
            row, vehicles, start, path_links = readings.peel(self.web, flow, self.end, trips)
            yield self.pair[row], np.full(len(row), core), Paths(np.arange(len(row) + 1), start, path_links, vehicles)


@dataclass(frozen=True, eq=False)
class Likely:
    """Nothing is computed until it is asked for."""

    model: Model
    kinds: Kinds
    solution: Solution  # by kind

    @cached_property
    def split(self) -> Split | None:
        """None where the solver's own paths must stand. With queues, other paths would give other link flows."""
        problem, solution = self.kinds.problem, self.solution
        if solution.queues:
            return None
        costs = [solution.time + problem.link_delay(solution.delay) + trips.fixed_cost for trips in problem.classes]
        with Router([trips.network for trips in problem.classes], self.model.cores) as router:
            gap = solution.history[-1]["rgap"]
            find = partial(most_likely, router, solution.blocks, costs, solution.class_flow, gap)
            split = within_limits(self.model, solution, find)
        if split.is_accurate:
            return split
        remedy = remedy_for("Try a lower rgap_target.", "Try a lower --gap.")
        warn(
            f"The most likely routes were not found: they miss a link's flow by {split.error:.1e} of all trips. "
            "Total flows are unaffected, but flows by class, select-link results, turn flows and blended skims come "
            f"from the solver's own paths, which are one equilibrium of many. {remedy}",
            ConvergenceWarning,
        )
        return None

    @cached_property
    def overall_shares(self) -> list[Floats]:
        """By class and core: its vehicles for each PCE of its kind."""
        totals = [float(trips.demand.sum()) or 1.0 for trips in self.kinds.problem.classes]
        demands = zip(self.model.demands, self.kinds.kind, strict=True)
        return [np.array([trips.sum() for trips in demand.trips.T]) / totals[kind] for demand, kind in demands]

    @cached_property
    def is_uniform(self) -> bool:
        """Whether every core has one share of all pairs, and so of all links, whatever the routes."""
        if len(self.kinds.problem.classes) > 1:
            return False
        total = self.kinds.problem.classes[0].demand
        return sum(map(len, self.overall_shares)) == 1 or all(
            len(place) in (0, len(total)) and np.allclose(demand.trips, total[place, None] * share, SAME_SHARE, 0)
            for demand, place, share in zip(self.model.demands, self.kinds.place, self.overall_shares, strict=True)
        )

    def travel(self, classes: list[int]) -> Iterator[tuple[int, Travel]]:
        """All the trips of these classes that are served, in parts, each with its class."""
        kinds, split = self.kinds, self.split
        for index, block in enumerate(self.solution.blocks):
            if not (members := [member for member in classes if kinds.kind[member] == block.trip_class]):
                continue
            parts = (
                split.routes(index, block) if split else [listed_routes(block, block.paths.flow, kinds.problem.links)]
            )
            for web, share, pair, end, portion in parts:
                for member in members:
                    rows, own = kinds.rows(member, block), np.full(len(block.least), -1)
                    own[kinds.place[member][rows] - block.first_pair] = np.arange(rows.start, rows.stop)
                    has = np.flatnonzero(own[pair] >= 0)
                    vehicles = self.model.demands[member].trips[own[pair[has]]] * portion[has, None]
                    yield member, Travel(web, share, own[pair[has]], end[has], vehicles)

    def loads(self) -> list[Floats]:
        """By class, links by cores: the vehicles whose routes use each link."""
        links = self.model.problem.links
        loads = [np.zeros((links, len(demand.cores))) for demand in self.model.demands]
        for member, part in self.travel(list(range(len(loads)))):
            loads[member] += part.load(links)
        return loads


@dataclass(frozen=True, eq=False, kw_only=True)
class RoutedRun(Run):
    """A run of our own solver. Its blocks hold the solver's paths, which give the total flows but not each class's."""

    likely: Likely


def likely_of(run: Run) -> Likely:
    assert isinstance(run, RoutedRun), "AequilibraE's own solver keeps no routes"
    return run.likely


def travel_of(run: Run, trip_class: int) -> Iterator[Travel]:
    return (part for _, part in likely_of(run).travel([trip_class]))


def onward_flows(run: Run, trip_class: int) -> tuple[Ints, Ints, Floats]:
    """The solver's links that follow each other, and the vehicles from the first onto the second: rows by cores.

    With residual queues they are those that get out of the first. Rows with none are left out.
    """
    problem, queues = run.model.problem, run.solution.queues
    turns = readings.turns_in(problem.classes[trip_class].network)
    flow = np.zeros((len(turns.onto), len(run.model.demands[trip_class].cores)))
    for part in travel_of(run, trip_class):
        flow += part.turning(turns, queues.share if queues else np.ones(problem.links))
    used = flow.any(axis=1)
    return turns.link[used], turns.onto[used], flow[used]
