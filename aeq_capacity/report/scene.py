"""What a report shows, gathered once for both the HTML and the Matplotlib figures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from aequilibrae.paths import TrafficAssignment

from ..analysis.bottlenecks import places
from ..analysis.feasibility import Feasibility
from ..analysis.run import Run
from ..analysis.waits import queue_lengths
from ..errors import InputError
from ..host.geometry import Geometry
from ..model.definition import Model
from ..solver.jit import Floats, Ints
from ..solver.problem import ROUNDING

# Colour-blind safe, and darker as a link fills: the upper end of each band, its label and its colour.
NO_LIMIT = ("no limit", "#9aa3ae")
SATURATION_BANDS = [
    (0.7, "under 70% of its limit", "#6baed6"),
    (0.9, "70 to 90%", "#f2c14e"),
    (0.999, "over 90%", "#f08a24"),
    (1 + ROUNDING, "at its limit", "#c81e1e"),
    (np.inf, "over its limit", "#5b0f7a"),
]
SPILLS_BACK = ("its queue outgrows it", "#1c2430")
CUT_STYLES = [("other links", "#b4bac2"), ("the blocking cut", "#5b0f7a")]
CHANGE_STYLES = [("little change", "#d3d7dc"), ("less traffic", "#2166ac"), ("more traffic", "#d95f02")]
# A change under this share of the largest is not coloured.
LITTLE_CHANGE = 0.01


@dataclass(frozen=True, eq=False)
class Layer:
    title: str
    width: Floats  # by link, in PCE
    style: Ints  # by link: its place in `styles`; later ones are drawn on top
    styles: list[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Scene:
    """A run or a refusal. `rows` are the places or the blocking cut's limits, and `marks` has each row's links."""

    model: Model
    geometry: Geometry
    rows: list[Any]
    marks: list[Ints]
    layers: list[Layer]
    run: Run | None = None
    feasibility: Feasibility | None = None
    baseline: Floats | None = None


def _marked(model: Model, geometry: Geometry, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Ints]]:
    table, marks = table.copy(), []
    for row in table.itertuples():
        if row.kind == "group":
            marks.append(model.problem.groups[[model.group_names.index(row.name)]].indices)
        else:
            marks.append(model.links.find(np.array([row.link_id]), row.direction))
            table.loc[row.Index, "name"] = geometry.street_names[marks[-1][0]]
    return table, marks


def _baseline_flow(model: Model, baseline: TrafficAssignment | pd.DataFrame) -> Floats:
    if isinstance(baseline, TrafficAssignment) and baseline.assignment is not None:
        baseline = baseline.results()
    if not isinstance(baseline, pd.DataFrame) or not {"PCE_AB", "PCE_BA"} <= set(baseline.columns):
        raise InputError("The baseline must be an assignment that has been executed, or its results() table.")
    table = baseline.set_index("link_id") if "link_id" in baseline.columns else baseline
    if table.index.has_duplicates or not table.index.isin(model.links.link_id).any():
        raise InputError("The baseline's link ids are not this network's. Give a run of the same network.")
    rows = table.reindex(model.links.link_id)
    return np.nan_to_num(np.where(model.links.direction > 0, rows.PCE_AB, rows.PCE_BA).astype(float))


def run_scene(run: Run, geometry: Geometry, baseline: TrafficAssignment | pd.DataFrame | None) -> Scene:
    problem, flow = run.model.problem, run.flow
    saturation = np.where(np.isfinite(problem.limit), problem.saturation(problem.usage(flow)), -1)
    saturation[problem.closed] = np.maximum(saturation[problem.closed], 1)
    worst, members = saturation[: problem.links].copy(), problem.groups.tocoo()
    np.maximum.at(worst, members.col, saturation[problem.links + members.row])  # a link is as full as its groups
    if queues := run.solution.queues:
        worst[queues.share < 1] = 1
    style = np.where(worst < 0, 0, 1 + np.searchsorted([band[0] for band in SATURATION_BANDS], worst))
    styles = [NO_LIMIT, *(band[1:] for band in SATURATION_BANDS), SPILLS_BACK]
    if lengths := queue_lengths(run):
        style[lengths[1] > 1] = styles.index(SPILLS_BACK)
    layers = [Layer("Flow and saturation", flow, style, styles)]
    before = None if baseline is None else _baseline_flow(run.model, baseline)
    if before is not None:
        change = np.abs(flow - before)
        style = np.where(change > LITTLE_CHANGE * max(change.max(), 1e-3 * flow.max()), 1 + (flow > before), 0)
        layers.append(Layer("Where the traffic moved", change, style, CHANGE_STYLES))
    found = places(run, geometry.street_names)
    return Scene(run.model, geometry, found, [place.links for place in found], layers, run, baseline=before)


def refusal_scene(model: Model, geometry: Geometry, feasibility: Feasibility) -> Scene:
    table, marks = _marked(model, geometry, feasibility.links)
    width, style = np.zeros(len(model.links)), np.zeros(len(model.links), int)
    for links, demand in zip(marks, table.demand + table.preload, strict=True):
        width[links], style[links] = demand, 1
    layers = [Layer("The blocking cut", width, style, CUT_STYLES)]
    return Scene(model, geometry, list(table.itertuples()), marks, layers, None, feasibility)
