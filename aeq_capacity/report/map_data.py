"""What the report's map is given to draw."""

import math
from typing import Any

import numpy as np

from ..analysis.run import Run
from ..analysis.totals import by_origin
from ..analysis.waits import queue_lengths, queued_vehicles
from ..analysis.wording import titled
from ..solver.jit import Floats
from .scene import CLOSED, ZONE_STYLES, Scene
from .turns import turn_data

GRID = 200_000  # coordinates are whole numbers up to this


def _short(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]


def _link_details(run: Run) -> dict[str, Floats]:
    unit = run.model.time_unit
    details = {"demand": run.wanted} if run.solution.queues else {}
    details |= {titled("queue delay", unit): run.queue_delay, titled("time", unit): run.congested_time}
    details["V/C"] = (run.flow / run.model.problem.vdf.capacity).round(3)
    if unit:
        details["queue (veh)"] = queued_vehicles(run)
    if lengths := queue_lengths(run):
        details["queue length (m)"] = run.model.worst_by_road(lengths[0])
    return details


def _zone_details(scene: Scene) -> dict[str, Floats]:
    if scene.run is None:
        return {}
    table = (scene.comparison.zones if scene.comparison else by_origin(scene.run)).reindex(scene.geometry.zones.index)
    names = {
        "trips": "trips from it",
        "time": titled("mean time", scene.model.time_unit),
        "baseline_time": "mean time in the baseline",
        "unserved": "trips not served",
    }
    return {name: table[column].to_numpy() for column, name in names.items() if column in table and table[column].any()}


def map_data(scene: Scene) -> dict[str, Any]:
    lines, problem = scene.geometry.lines, scene.model.problem
    points = np.concatenate([line for line in lines if line is not None])
    corner, scale = points.min(axis=0), GRID / (np.ptp(points, axis=0).max() or 1)
    limit = problem.limit[: problem.links]
    details = {"limit": np.where(np.isfinite(limit), limit, -1)}
    if scene.run:
        details = {"flow": scene.run.flow, **details, **_link_details(scene.run)}
    if scene.compared is not None:
        details["flow in the baseline"] = scene.compared.baseline_flow.to_numpy()
    turns, turn_details = turn_data(scene)
    zones, metres = scene.geometry.zones, scene.geometry.metres_a_unit

    return {
        "lines": [
            [] if line is None else np.rint((line - corner) * scale).astype(int).ravel().tolist() for line in lines
        ],
        "ids": (scene.model.links.link_id * scene.model.links.direction).tolist(),
        "names": scene.geometry.street_names.tolist(),
        "details": [(name, _short(values[: len(lines)])) for name, values in details.items()],
        "turns": turns | {"details": [(name, _short(values)) for name, values in turn_details.items()]},
        "layers": [
            {"width": _short(item.width), "style": item.style.tolist(), "styles": item.styles, "bold": item.bold}
            for item in scene.layers
        ],
        "marks": [links.tolist() for links in scene.marks],
        "closed": np.flatnonzero(scene.closed).tolist(),
        "closedColour": CLOSED[1],
        "zones": {
            "ids": [str(zone) for zone in zones.index],
            "points": np.rint((zones.to_numpy() * scene.geometry.stretch - corner) * scale).astype(int).tolist(),
            "details": [(name, _short(values)) for name, values in _zone_details(scene).items()],
            "style": scene.zone_style.tolist(),
            "styles": ZONE_STYLES,
        },
        "metres": metres and metres / scale,
        "first": int(bool(scene.comparison and scene.comparison._before.was_chosen)),
        "side": -1 if scene.geometry.drives_left else 1,
    }
