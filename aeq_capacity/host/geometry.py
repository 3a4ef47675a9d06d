"""Where links lie, and what their streets are called."""

import sqlite3
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from aequilibrae import Project
from aequilibrae.paths import TrafficClass

from ..model.definition import Model
from ..solver.jit import Floats

# Shapes are simplified to about this share of the network's extent.
DETAIL = 2e-5


@dataclass(frozen=True, eq=False)
class Geometry:
    lines: list[Floats | None]  # by link: points in the order of travel, on a plane; None if it is not drawn
    street_names: np.ndarray
    drives_left: bool = False

    @property
    def is_empty(self) -> bool:
        return all(line is None for line in self.lines)


def _project_links(project: Project) -> pd.DataFrame | None:
    try:
        with project.db_connection as connection:
            return pd.read_sql("SELECT link_id, name, AsBinary(geometry) AS shape FROM links", connection, "link_id")
    except (sqlite3.Error, pd.errors.DatabaseError, OSError):  # moved or locked: straight lines will do
        return None


def _ends(model: Model, classes: list[TrafficClass]) -> Floats:
    """Links by the two ends by x and y. NaN where a node has no position, or no class may use the link."""
    ends = np.full((len(model.links), 2, 2), np.nan)
    for item, network in zip(classes, model.router.networks, strict=True):
        if {"lon", "lat"} <= set(item.graph.lonlat_index.columns) and len(item.graph.all_nodes) == network.nodes:
            points = item.graph.lonlat_index.reindex(item.graph.all_nodes)[["lon", "lat"]].to_numpy(float)
            usable = network.tail != network.head
            ends[usable] = points[np.column_stack([network.tail, network.head])[usable]]
    return ends


def read_geometry(model: Model, classes: list[TrafficClass], project: Project | None) -> Geometry:
    """A project's shapes and names are used for the links whose ends they share with the graph."""
    ends = _ends(model, classes)
    drawn = np.asarray(np.isfinite(ends).all(axis=(1, 2)))
    names = np.full(len(ends), "", object) if model.street_names is None else model.street_names.copy()
    lines: list[Floats | None] = [line if known else None for line, known in zip(ends, drawn, strict=True)]
    if not drawn.any():
        return Geometry(lines, names)
    points = ends[drawn].reshape(-1, 2)
    if project is not None and (table := _project_links(project)) is not None:
        table = table.reindex(model.links.link_id)
        shapes = shapely.from_wkb(table["shape"].where(table["shape"].notna(), None).to_numpy(object))
        shapes = shapely.simplify(shapes, DETAIL * np.ptp(points, axis=0).max())
        stored_names = table["name"].astype("str").fillna("").to_numpy(object)
        for link in np.flatnonzero(drawn):
            line = shapely.get_coordinates(shapes[link])[:: model.links.direction[link]]
            if len(line) and np.abs(line[[0, -1]] - ends[link]).max() < 1e-6:
                lines[link], names[link] = line, names[link] or stored_names[link]
    in_degrees = (np.abs(points).max(axis=0) <= (180, 85)).all()
    stretch = np.array([np.cos(np.radians(points[:, 1].mean())) if in_degrees else 1.0, 1.0])
    drives_left = str(getattr(getattr(project, "about", None), "driving_side", "")).lower() == "left"
    return Geometry([None if line is None else line * stretch for line in lines], names, drives_left)
