"""A run as GIS layers, in the report's own colours. To add one, list its function in `LAYERS`."""

import os
from collections.abc import Callable

import numpy as np
import pandas as pd
import shapely

from ..analysis.movements import DETAILS
from ..analysis.run import Run
from ..analysis.totals import by_origin
from ..errors import InputError, SetupError
from ..formats.geopackage import Features, write_geopackage
from .rendering import render
from .scene import AT_LIMIT, CHANGED_LIMIT, CLOSED, ZONE_STYLES, Layer, Scene
from .turns import TURN_STYLES, drawn_turns, turn_shapes

# In millimetres, at any scale.
THINNEST, WIDEST, MARKED, SMALLEST, LARGEST = 0.1, 1.8, 1.2, 1.5, 3.5
MOST_LABELLED = 20


def _line_style(scene: Scene, layer: Layer, band: str, size: str) -> str:
    """Each direction lies on its driving side, as wide as the expression `size`."""
    marked = f"if(\"{band}\" IN ('{CLOSED[0]}', '{CHANGED_LIMIT[0]}'), {MARKED}, {THINNEST})"
    width = f"max({marked}, {THINNEST} + {WIDEST} * {size} / {layer.width.max() or 1:.6g})"
    driven = {"outlineWidth": width, "offset": f"{-0.5 if scene.geometry.drives_left else 0.5} * {width}"}
    return render(
        "style.qml", is_line=True, field=band, styles=layer.styles, driven=driven, dashed=[CLOSED[0]], label=""
    )


def _point_style(styles: list[tuple[str, str]], band: str, size: pd.Series, marker: str, label: str = "") -> str:
    largest = size.max() if size.max() > 0 else 1
    driven = {"size": f'{SMALLEST} + {LARGEST} * sqrt(max(coalesce("{size.name}", 0), 0) / {largest:.6g})'}
    return render("style.qml", is_line=False, field=band, styles=styles, driven=driven, marker=marker, label=label)


def _bands(styles: list[tuple[str, str]], style: np.ndarray) -> np.ndarray:
    return np.array([name for name, _ in styles], object)[style]


def _link_rows(scene: Scene, run: Run) -> pd.DataFrame:
    links, queue, own = scene.model.links, run.queue, slice(len(scene.model.links))
    columns = {
        "link_id": links.link_id,
        "direction": links.direction,
        "from_node": links.from_node,
        "to_node": links.to_node,
        "name": scene.geometry.street_names,
        "flow": run.flow[own],
        **({"demand": run.wanted[own]} if run.solution.queues else {}),
        "limit": scene.model.problem.limit[own],
        "voc": (run.flow / scene.model.problem.vdf.capacity)[own],
        "time": np.where(scene.closed, np.nan, run.congested_time[own]),
        "queue_delay": np.where(scene.closed, 0.0, run.queue_delay[own]),
        **({} if queue is None else {"queue": queue[own]}),
        "closed": scene.closed,
        "band": _bands(scene.layers[0].styles, scene.layers[0].style),
    }
    rows = pd.DataFrame(columns)
    if (compared := scene.compared) is not None:
        kept = ["baseline_flow", "flow_change", "baseline_time", "time_change", "status"]
        rows = rows.join(compared[kept]).assign(change=_bands(scene.layers[1].styles, scene.layers[1].style))
    return rows


def _links(scene: Scene, run: Run) -> Features:
    style, used = _line_style(scene, scene.layers[0], "band", '"flow"'), scene.model.links.from_node >= 0
    about = "Each direction of each link, drawn in the direction of travel. Flows are in PCE."
    return Features("links", about, "LINESTRING", scene.geometry.shapes[used], _link_rows(scene, run)[used], style)


def _change(scene: Scene, run: Run) -> Features | None:
    if scene.comparison is None:
        return None
    layer = scene.layers[1]
    style, moved = _line_style(scene, layer, "change", 'abs("flow_change")'), layer.style > 0
    about = f"The links that differ from {scene.comparison._before.name}."
    return Features("change", about, "LINESTRING", scene.geometry.shapes[moved], _link_rows(scene, run)[moved], style)


def _bottlenecks(scene: Scene, run: Run) -> Features:
    """A place is at the exit of its last link, and a group amid its links' exits."""
    points = np.full(len(scene.rows), None, object)
    for row, place in enumerate(scene.rows):
        shapes = scene.geometry.shapes[place.links if place.kind == "group" else place.links[-1:]]
        if len(exits := shapely.get_coordinates(shapely.get_point(shapes, -1))):
            points[row] = shapely.Point(exits.mean(axis=0))
    texts, figures = ["kind", "label", "name"], ["limit", "flow", "excess", "wait", "queue", "time_lost"]
    rows = pd.DataFrame([place._asdict() for place in scene.rows], columns=texts + figures)
    rows = rows.astype(dict.fromkeys(figures, float)).rename(columns={"label": "links"})
    rows.insert(0, "place", np.arange(1, len(rows) + 1))
    styles = [(kind, AT_LIMIT) for kind in ("link", "chain", "turn", "group")]
    style = _point_style(styles, "kind", rows.time_lost, "circle", f'if("place" <= {MOST_LABELLED}, "place", NULL)')
    return Features("bottlenecks", "The places where limits bind, worst first.", "POINT", points, rows, style)


def _zones(scene: Scene, run: Run) -> Features | None:
    places = scene.geometry.zones
    if places.empty:
        return None
    rows = (by_origin(run) if scene.comparison is None else scene.comparison.zones).reindex(places.index)
    rows = rows.assign(band=_bands(ZONE_STYLES, scene.zone_style)).reset_index(names="zone")
    styles = ZONE_STYLES if scene.comparison else ZONE_STYLES[:1]
    style, points = _point_style(styles, "band", rows.trips, "diamond"), shapely.points(places[["x", "y"]].to_numpy())
    return Features("zones", "The trips from each zone, and their mean time.", "POINT", points, rows, style)


def _turns(scene: Scene, run: Run) -> Features | None:
    if scene.model.junctions is None or (turns := drawn_turns(scene, run)).empty:
        return None
    layer = Layer("Turns", turns.flow.to_numpy(), turns["style"].to_numpy(), TURN_STYLES)
    rows = turns.drop(columns=[*DETAILS, "style"]).assign(delay=turns.delay, band=_bands(TURN_STYLES, layer.style))
    about, style = "The movements at junctions. Flows are in PCE.", _line_style(scene, layer, "band", '"flow"')
    return Features("turns", about, "LINESTRING", turn_shapes(scene, turns), rows, style)


LAYERS: list[Callable[[Scene, Run], Features | None]] = [_links, _change, _turns, _zones, _bottlenecks]


def write_layers(scene: Scene, run: Run, path: str | os.PathLike[str]) -> None:
    if not os.fspath(path).lower().endswith(".gpkg"):
        raise InputError(f"The layers are a GeoPackage, but {path} does not end in .gpkg. Give it that ending.")
    if scene.geometry.is_empty:
        raise SetupError(
            "The graph's nodes have no coordinates, so there are no layers to save. Build the graph from a project, "
            "or fill in graph.lonlat_index."
        )
    layers = [layer for make in LAYERS if (layer := make(scene, run))]
    write_geopackage(path, layers, scene.geometry.in_degrees)
