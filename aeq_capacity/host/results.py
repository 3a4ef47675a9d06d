"""A run's link results, in the shapes that AequilibraE's users and tools expect."""

import copy
from collections import Counter

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import AssignmentResults, TrafficAssignment, TrafficClass

from ..analysis.bottlenecks import excess_over
from ..analysis.run import Run
from ..model.links import Links
from ..solver.jit import Floats

# Core names that would collide, in SQLite's case-blind columns, with the columns of totals.
RESERVED = ("preload", "congested_time", "delay_factor", "voc", "pce", "limit", "queue_delay", "saturation", "excess")


def flow_columns(links: Links, name: str, flow: Floats) -> dict[str, Floats]:
    ab, ba = links.by_side(flow, 0.0)
    return {f"{name}_ab": ab, f"{name}_ba": ba, f"{name}_tot": ab + ba}


def _class_columns(run: Run) -> dict[str, Floats]:
    """Columns are named after cores. A name that two classes share gets the class's name before it."""
    demands = run.model.demands
    columns: dict[str, Floats] = {}
    reserved = RESERVED + ("queue",) * (run.model.period is not None) + ("demand",) * bool(run.solution.queues)
    uses = Counter([*reserved, *(core.casefold() for demand in demands for core in demand.cores)])
    for demand, flows in zip(demands, run.core_flow, strict=True):
        for core, flow in zip(demand.cores, flows.T, strict=True):
            name = core
            while uses[name.casefold()] > (name == core):
                name = f"{demand.name}_{name}"
            uses[name.casefold()] += name != core
            columns |= flow_columns(run.model.links, name, flow)
    return columns


def link_table(run: Run) -> pd.DataFrame:
    problem, links, flow, time = run.model.problem, run.model.links, run.flow, run.congested_time
    usage, free_time, limit = problem.usage(flow), problem.vdf.free_time, problem.limit[: problem.links]
    columns = _class_columns(run)
    for name, values, summary in (
        ("Preload", problem.preload, "tot"),
        ("Congested_Time", time, "Max"),
        ("Delay_factor", np.divide(time, free_time, out=np.zeros_like(time), where=free_time > 0), "Max"),
        ("VOC", flow / problem.vdf.capacity, "max"),
        ("PCE", flow, "tot"),
    ):
        ab, ba = links.by_side(values, 0.0)
        summed = ab + ba if summary == "tot" else np.maximum(ab, ba)
        columns |= {f"{name}_AB": ab, f"{name}_BA": ba, f"{name}_{summary}": summed}
    for name, values, missing in (
        ("Limit", np.where(np.isfinite(limit), limit, np.nan), np.nan),
        ("Queue_Delay", run.queue_delay, 0.0),
        ("Saturation", np.where(np.isfinite(limit), problem.saturation(usage)[: problem.links], np.nan), np.nan),
        ("Excess", excess_over(problem, usage)[: problem.links], 0.0),
    ):
        columns[f"{name}_AB"], columns[f"{name}_BA"] = links.by_side(values, missing)
    if (queue := run.queue) is not None:
        columns["Queue_AB"], columns["Queue_BA"] = links.by_side(queue, 0.0)
    if run.solution.queues:
        columns["Demand_AB"], columns["Demand_BA"] = links.by_side(run.wanted, 0.0)
    return pd.DataFrame(columns, index=links.index)


class SolverView:
    """Stands where AequilibraE keeps its solver, `assignment.assignment`, for scripts that read it."""

    def __init__(self, owner: TrafficAssignment, run: Run) -> None:
        self.algorithm, self.max_iter, self.rgap_target = owner.algorithm, owner.max_iter, owner.rgap_target
        self.convergence_report = {
            name: [row[name] for row in run.solution.history] for name in run.solution.history[0]
        }
        self.iter, self.rgap = len(run.solution.history), run.solution.history[-1]["rgap"]
        self.fw_total_flow, self.congested_time = owner.total_flow, owner.congested_time
        self.preload = None if owner.preloads is None else run.model.problem.preload[: len(run.model.links)].copy()


def _empty(item: TrafficClass, holder: AssignmentResults) -> None:
    """Size the holder in place, since scripts keep references to it."""
    holder._selected_links, holder.select_link_od, holder.select_link_loading = {}, None, {}
    # Given the zones, the host would fill several arrays of zones by zones that are replaced or never read.
    graph, zones = copy.copy(item.graph), item.graph.num_zones
    graph.num_zones, graph.skim_fields = 0, []
    holder.prepare(graph, item.matrix)
    holder.zones, holder.skim_names = zones, list(item.graph.skim_fields)
    holder.num_skims = len(holder.skim_names)
    holder.no_path = np.lib.stride_tricks.as_strided(np.zeros(1, int), (zones, zones), (0, 0))


def forget(classes: list[TrafficClass]) -> None:
    for item in classes:
        vars(item).pop("skim_congested", None)
        item.results.link_loads, item.results.total_link_loads = np.array([]), np.array([])
        item.results.skims = item._aon_results.skims = AequilibraeMatrix()


def fill_classes(run: Run, classes: list[TrafficClass]) -> None:
    own = slice(len(run.model.links))
    for item, trips, flow in zip(classes, run.model.problem.classes, run.core_flow, strict=True):
        _empty(item, item._aon_results)
        _empty(item, item.results)
        item.results.link_loads[:] = flow[own]
        item.results.total_link_loads[:] = flow[own].sum(axis=1)
        item.congested_time = run.congested_time[own]
        if item.fixed_cost_field:
            item.fixed_cost = trips.fixed_cost[own].copy()
