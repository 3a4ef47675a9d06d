"""Junctions' movements, with the geometry to draw them."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..analysis.movements import at_junctions
from ..analysis.run import Run
from ..analysis.wording import titled
from ..solver.jit import Floats
from .scene import AT_LIMIT, CLOSED, Scene

TURN_STYLES = [("free", "#7b8594"), ("within its limit", "#3182bd"), ("at its limit", AT_LIMIT), ("banned", CLOSED[1])]
# Finding turn flows takes about as long as solving. With no turn data, the report does so only up to this many pairs.
MOST_PAIRS = 250_000
FULL = 0.999  # of a limit, as for links
# A turn is drawn along this share of each of its links, and through the middle of a bend between them.
REACH, BEND = 0.3, np.linspace(0, 1, 9)[:, None, None]


def drawn_turns(scene: Scene, run: Run) -> pd.DataFrame:
    """`at_junctions`, for the links that have shapes, with each turn's place in TURN_STYLES."""
    turns, is_drawn = at_junctions(run), shapely.is_geometry(scene.geometry.shapes)
    turns = turns[is_drawn[turns.from_link] & is_drawn[turns.to_link]].reset_index(drop=True)
    is_full = (turns.flow >= FULL * turns.limit) | (turns.queue_delay > 0)
    return turns.assign(style=np.select([turns.banned, is_full, turns.limit.notna()], [3, 2, 1], 0))


def turn_shapes(scene: Scene, turns: pd.DataFrame) -> np.ndarray:
    def along(links: pd.Series, share: float) -> Floats:
        points = shapely.line_interpolate_point(scene.geometry.shapes[links], share, normalized=True)
        return shapely.get_coordinates(points)

    start, node, end = along(turns.from_link, 1 - REACH), along(turns.to_link, 0), along(turns.to_link, REACH)
    return shapely.linestrings(((1 - BEND) ** 2 * start + 2 * BEND * (1 - BEND) * node + BEND**2 * end).swapaxes(0, 1))


def turn_data(scene: Scene) -> tuple[dict[str, Any], dict[str, Floats]]:
    """For the map: what each turn joins, and its figures. Node ids are text, since JavaScript would round long ones."""
    pairs = sum(len(trips.demand) for trips in scene.model.problem.classes)
    if scene.run is None or not scene.run.has_paths or (pairs > MOST_PAIRS and not scene.model.junctions):
        return {"from": []}, {}
    turns, links, unit = drawn_turns(scene, scene.run), scene.model.links, scene.model.time_unit
    figures = {
        "Flow": turns.flow,
        "Limit": turns.limit,
        titled("Delay", unit): turns.delay.where(turns.delay > 0),
        titled("Wait", unit): turns.queue_delay.where(turns.queue_delay > 0),
    }
    joins = {
        "from": turns.from_link.tolist(),
        "to": turns.to_link.tolist(),
        "style": turns["style"].tolist(),
        "styles": TURN_STYLES,
        "tails": links.from_node.astype(str).tolist(),
        "heads": links.to_node.astype(str).tolist(),
    }
    return joins, {name: values.to_numpy() for name, values in figures.items() if values.notna().any()}
