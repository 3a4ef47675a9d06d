"""Skims of a finished run, from our own trees and paths."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import NetworkSkimming, TrafficClass

from ..analysis.likely import travel_of
from ..analysis.run import Run
from ..errors import SetupError
from ..solver.jit import Floats
from ..solver.routing.skims import skim
from .graphs import Graphs
from .matrix_views import as_matrix

QUEUE_DELAY, COST, TIME = "queue_delay", "__assignment_cost__", "__congested_time__"


class Skims(NamedTuple):
    final: AequilibraeMatrix
    blended: AequilibraeMatrix


def barred(run: Run) -> Floats:
    """By link: infinite where no trip may pass, and otherwise 0."""
    problem = run.model.problem
    return problem.link_delay(np.where(problem.closed & np.isinf(problem.max_delay), np.inf, 0.0))


def route_cost(run: Run, index: int) -> Floats:
    return run.congested_time + run.model.problem.classes[index].fixed_cost + barred(run)


def computed_fields(run: Run, index: int, time_field: str = TIME) -> dict[str, Floats]:
    """The fields whose values come from the run, and not from the graph."""
    time = run.class_time(index)
    cost = run.congested_time + run.model.problem.classes[index].fixed_cost
    return {QUEUE_DELAY: run.queue_delay, COST: cost, TIME: time, time_field.lower(): time}


def _link_values(run: Run, item: TrafficClass, fields: Sequence[str], computed: dict[str, Floats]) -> Floats:
    """Links by fields."""
    graphs = Graphs([item])
    if not graphs.links.same_as(run.model.links):
        raise SetupError(f"The graph of class '{item._id}' has changed its links since the run. Call execute() again.")
    values = [
        computed[name] if name in computed else run.model.padded(graphs.own_field(item._id, name)) for name in fields
    ]
    return np.column_stack([np.where(np.isnan(column), 0.0, column) for column in values])


def _final(run: Run, index: int, fields: Sequence[str], values: Floats) -> AequilibraeMatrix:
    skims = skim(run.model.router, index, route_cost(run, index), values)
    return as_matrix(run.model.demands[index].zones, fields, skims)


def _blend(run: Run, index: int, values: Floats, skims: Floats) -> None:
    """Overwrite the cells of pairs that travel with the flow-weighted mean of their most likely routes."""
    pairs = run.model.problem.classes[index]
    total, sums = np.zeros(len(pairs.demand)), np.zeros((values.shape[1], len(pairs.demand)))
    for part in travel_of(run, index):
        vehicles = part.vehicles.sum(axis=1)
        np.add.at(total, part.pair, vehicles)
        for field_sums, value in zip(sums, values.T, strict=True):
            np.add.at(field_sums, part.pair, vehicles * part.mean_sums(value))
    travels = np.flatnonzero(total)
    for field, field_sums in enumerate(sums):
        skims[pairs.origin[travels], pairs.destination[travels], field] = field_sums[travels] / total[travels]


def fill_skims(run: Run, item: TrafficClass, index: int, time_field: str) -> None:
    """The fields of `graph.set_skimming`, where AequilibraE leaves its final and blended skims."""
    if fields := item.graph.skim_fields:
        values = _link_values(run, item, fields, computed_fields(run, index, time_field))
        final = item._aon_results.skims = _final(run, index, fields, values)
        item.results.skims = as_matrix(final.index, fields, final.matrices.copy())
        _blend(run, index, values, item.results.skims.matrices)


def congested_skims(
    run: Run, item: TrafficClass, index: int, fields: Sequence[str] | str | None, time_field: str
) -> AequilibraeMatrix:
    """As in AequilibraE, these fields keep their own values, and the cost and the congested time come after them.

    The time field gains only the turns' penalties.
    """
    given = [fields] if isinstance(fields, str) else fields or []
    names = list(dict.fromkeys([*(name.lower() for name in given), COST, TIME]))
    values, model = _link_values(run, item, names, computed_fields(run, index)), run.model
    if time_field.lower() in names:
        values[:, names.index(time_field.lower())] += model.is_turn * model.problem.vdf.free_time + model.own_penalty(
            index
        )
    return _final(run, index, names, values)


class ClassSkimmer:
    """Replaces a class's own `skim_congested`, which mixes two link orders, for as long as the class holds this run."""

    def __init__(self, run: Run, item: TrafficClass, index: int, time_field: str) -> None:
        # A strong reference would form a cycle, and keep each run of a feedback loop in memory until it is collected.
        self.run, self.item, self.index = run, weakref.proxy(item), index
        self.congested_time, self.time_field = item.congested_time, time_field

    def __call__(self, skim_fields: Sequence[str] | None = None) -> NetworkSkimming:
        if self.item.congested_time is not self.congested_time:
            return TrafficClass.skim_congested(self.item, skim_fields)
        skimmer = NetworkSkimming(self.item.graph)
        skimmer.results.skims = congested_skims(self.run, self.item, self.index, skim_fields, self.time_field)
        return skimmer
