"""Coquimbo's real streets, with synthetic times, capacities, demand and signals."""

from pathlib import Path

import numpy as np
import pandas as pd
from aequilibrae import Project
from aequilibrae.utils.create_example import create_example

from aeq_capacity.formats.sheets import write_csv
from aeq_capacity.host.memory import make_matrix

# By link type: km/h, and PCE an hour in each direction. Centroid connectors are practically unlimited.
ROADS = {
    "motorway": (90, 4000),
    "trunk": (70, 3600),
    "primary": (50, 1800),
    "secondary": (45, 1400),
    "tertiary": (35, 900),
    "centroid_connector": (30, 99999),
}
OTHER_ROADS = (20, 500)
SIGNALLED = ("primary", "secondary", "tertiary")
CYCLE, GREEN = 90, {"primary": 42, "secondary": 36, "tertiary": 30}  # seconds
TRIPS_PER_PERSON = 0.08
DISTANCE_DECAY = 5.0  # km
ZONE_WITHOUT_EXIT = 64


def start(folder: Path) -> Project:
    return create_example(folder, "coquimbo")


def _demand(project: Project) -> None:
    """A gravity model on the zones' populations and straight-line distances."""
    with project.db_connection as connection:
        query = (
            "SELECT zone_id, population, X(n.geometry) x, Y(n.geometry) y FROM zones JOIN nodes n ON node_id = zone_id"
        )
        zones = pd.read_sql(query, connection).sort_values("zone_id")
    people = np.where(zones.zone_id == ZONE_WITHOUT_EXIT, 0, zones.population)
    east, north = 111 * np.cos(np.radians(zones.y.mean())) * zones.x.to_numpy(), 111 * zones.y.to_numpy()
    pull = people * np.exp(-np.hypot(east - east[:, None], north - north[:, None]) / DISTANCE_DECAY)
    np.fill_diagonal(pull, 0)
    trips = TRIPS_PER_PERSON * people[:, None] * pull / pull.sum(axis=1, keepdims=True)
    matrix = make_matrix(zones.zone_id.to_numpy(), {"synthetic_trips": trips})
    record = project.matrices.new_record("synthetic_demand", "synthetic_demand.omx", matrix)
    record.description = "Synthetic peak-hour car trips, from a gravity model. Not observed."
    record.save()


def _signals(links: pd.DataFrame) -> pd.DataFrame:
    """A signal stands wherever two named main streets meet, and at least one is primary."""
    forward = links.assign(node=links.b_node, direction=1)
    approaches = pd.concat([forward, links[links.direction == 0].assign(node=links.a_node, direction=-1)])
    approaches = approaches[approaches.link_type.isin(SIGNALLED)]
    at_node = approaches.assign(primary=approaches.link_type == "primary").groupby("node")
    approaches = approaches[(at_node["name"].transform("nunique") > 1) & at_node.primary.transform("any")]
    timings = {
        "saturation_flow": approaches.link_type.map(lambda kind: ROADS[kind][1]),
        "green": approaches.link_type.map(GREEN),
        "cycle": CYCLE,
        "source": "synthetic",
    }
    return approaches[["link_id", "direction", "node", "name"]].assign(**timings).sort_values(["node", "link_id"])


def fill(project: Project) -> None:
    with project.db_connection as connection:
        links = pd.read_sql("SELECT link_id, a_node, b_node, direction, link_type, name FROM links", connection)
        connection.executemany(
            "UPDATE links SET travel_time_ab = 0.06 * distance / :speed, travel_time_ba = 0.06 * distance / :speed, "
            "capacity_ab = :capacity, capacity_ba = :capacity WHERE link_type = :kind",
            [
                dict(zip(("speed", "capacity"), ROADS.get(kind, OTHER_ROADS), strict=True), kind=kind)
                for kind in links.link_type.unique()
            ],
        )
    _demand(project)
    write_csv(_signals(links), Path(project.project_base_path) / "synthetic_signals.csv")
