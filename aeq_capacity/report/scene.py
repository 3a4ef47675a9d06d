"""What a report shows, gathered once for both the HTML and the Matplotlib figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.bottlenecks import places
from ..analysis.feasibility import Feasibility
from ..analysis.run import Run
from ..analysis.waits import queue_lengths
from ..host.geometry import Geometry
from ..model.definition import Model
from ..model.legs import TURN_NODES
from ..solver.jit import Flags, Floats, Ints
from ..solver.problem import ROUNDING
from ..studies.changes import closed_links
from ..studies.comparison import Comparison
from ..studies.digest import link_index

# Colour-blind safe, and darker as a link fills: the upper end of each band, its label and its colour.
AT_LIMIT = "#c81e1e"
VOC_BANDS = [
    (0.7, "no limit, V/C under 0.7", "#aab2bc"),
    (1.0, "no limit, V/C 0.7 to 1", "#6b7686"),
    (np.inf, "no limit, V/C over 1", "#8c510a"),
]
SATURATION_BANDS = [
    (0.7, "under 70% of its limit", "#6baed6"),
    (0.9, "70 to 90%", "#f2c14e"),
    (0.999, "over 90%", "#f08a24"),
    (1 + ROUNDING, "at its limit", AT_LIMIT),
    (np.inf, "over its limit", "#5b0f7a"),
]
SPILLS_BACK = ("its queue outgrows it", "#1c2430")
CUT_STYLES = [("other links", "#b4bac2"), ("the blocking cut", "#5b0f7a")]
CHANGE_STYLES = [("little change", "#d3d7dc"), ("less traffic", "#2166ac"), ("more traffic", "#d95f02")]
CLOSED, CHANGED_LIMIT = ("closed", "#e6007e"), ("limit changed, opened or added", "#00897b")
ZONE_STYLES = [("zone", "#7b8594"), ("zone whose trips lose time", "#d95f02"), ("zone that loses trips", "#5b0f7a")]
# A change under this share of the largest is not coloured.
LITTLE_CHANGE = 0.01
MOST_MARKED = 50


@dataclass(frozen=True, eq=False)
class Layer:
    title: str
    width: Floats  # by link, in PCE
    style: Ints  # by link: its place in `styles`; later ones are drawn on top
    styles: list[tuple[str, str]]
    bold: tuple[int, ...] = ()  # the styles that must show however thin their links are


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
    comparison: Comparison | None = None

    @cached_property
    def closed(self) -> Flags:
        return closed_links(self.model)

    @cached_property
    def compared(self) -> pd.DataFrame | None:
        """The comparison's rows, by link."""
        return None if self.comparison is None else _by_link(self.comparison, self.model)

    @cached_property
    def zone_style(self) -> Ints:
        """For each zone that has a position: its place in ZONE_STYLES."""
        zones = self.geometry.zones.index
        if self.comparison is None:
            return np.zeros(len(zones), int)
        return (1 + (self.comparison._losers().lost > 0)).reindex(zones, fill_value=0).to_numpy(int)


def _by_link(comparison: Comparison, model: Model) -> pd.DataFrame:
    return comparison.links.reindex(link_index(model)).reset_index(drop=True)


def _marked(model: Model, geometry: Geometry, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Ints]]:
    table, marks = table.copy(), []
    for row in table.itertuples():
        if row.kind == "group":
            marks.append(model.problem.groups[[model.group_names.index(row.name)]].indices)
        elif row.kind == "turn" and model.junctions:
            marks.append(model.junctions.link_of(table.loc[[row.Index], list(TURN_NODES)].to_numpy(np.int64)))
            table.loc[row.Index, "name"] = model.names(marks[-1], geometry.street_names)[0]
        else:
            marks.append(model.links.find(np.array([row.link_id]), row.direction))
            table.loc[row.Index, "name"] = geometry.street_names[marks[-1][0]]
    return table, [model.road_of(links) for links in marks]


def _flow_layer(run: Run) -> Layer:
    problem, flow = run.model.problem, run.flow
    saturation = np.where(np.isfinite(problem.limit), problem.saturation(problem.usage(flow)), -1)
    saturation[problem.closed] = np.maximum(saturation[problem.closed], 1)
    worst, members = saturation[: problem.links].copy(), problem.groups.tocoo()
    np.maximum.at(worst, members.col, saturation[problem.links + members.row])  # a link is as full as its groups
    if queues := run.solution.queues:
        worst[queues.share < 1] = 1
    # An approach is as full as its turns, but one that is closed leaves it open.
    worst = run.model.worst_by_road(np.where(run.model.is_turn & (flow == 0), np.minimum(worst, 0), worst))
    flow = flow[: len(worst)]
    by_voc = np.searchsorted([band[0] for band in VOC_BANDS], flow / problem.vdf.capacity[: len(flow)])
    style = np.where(worst < 0, by_voc, len(VOC_BANDS) + np.searchsorted([band[0] for band in SATURATION_BANDS], worst))
    styles = [*(band[1:] for band in VOC_BANDS + SATURATION_BANDS), SPILLS_BACK, CLOSED]
    if lengths := queue_lengths(run):
        style[run.model.worst_by_road(lengths[1]) > 1] = styles.index(SPILLS_BACK)
    style[closed_links(run.model)] = styles.index(CLOSED)
    return Layer("Flow and saturation", flow, style, styles, (styles.index(CLOSED),))


def least_change(links: pd.DataFrame) -> float:
    """The change in a comparison's flows that is worth showing."""
    return LITTLE_CHANGE * max(links.flow_change.abs().max(), 1e-3 * links.flow.max())


def _change_layer(run: Run, comparison: Comparison) -> Layer:
    links, styles = _by_link(comparison, run.model), [*CHANGE_STYLES, CHANGED_LIMIT, CLOSED]
    change = links.flow_change.to_numpy()
    size = np.abs(change)
    style = np.where(size > least_change(links), 1 + (change > 0), 0)
    limit_changed = links.status == "limit changed"
    # Where most limits differ, as against a run with none, marking them would hide how the traffic moved.
    if limit_changed.sum() <= MOST_MARKED and comparison._before.was_chosen:
        style[limit_changed] = styles.index(CHANGED_LIMIT)
    style[links.status.isin(["opened", "added"])] = styles.index(CHANGED_LIMIT)
    style[links.status == "closed"] = styles.index(CLOSED)
    return Layer("Where the traffic moved", size, style, styles, (styles.index(CHANGED_LIMIT), styles.index(CLOSED)))


def run_scene(run: Run, geometry: Geometry, comparison: Comparison | None) -> Scene:
    layers = [_flow_layer(run), *([_change_layer(run, comparison)] if comparison else [])]
    found = places(run, geometry.street_names)
    return Scene(run.model, geometry, found, [place.links for place in found], layers, run, comparison=comparison)


def refusal_scene(model: Model, geometry: Geometry, feasibility: Feasibility) -> Scene:
    table, marks = _marked(model, geometry, feasibility.links)
    width, style = np.zeros(len(model.links)), np.zeros(len(model.links), int)
    for links, demand in zip(marks, table.demand + table.preload, strict=True):
        width[links], style[links] = demand, 1
    layers = [Layer("The blocking cut", width, style, CUT_STYLES)]
    return Scene(model, geometry, list(table.itertuples()), marks, layers, None, feasibility)
