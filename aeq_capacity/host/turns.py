"""Reads a project's own table of turn restrictions."""

from dataclasses import replace

import pandas as pd
from aequilibrae import Project

from ..model.turns import TurnRestrictions

TABLE = "turn_restrictions"
ROADS = (
    "SELECT a_node, b_node FROM links WHERE direction >= 0 UNION SELECT b_node, a_node FROM links WHERE direction <= 0"
)


def project_restrictions(project: Project, allow_uturns: bool = False) -> TurnRestrictions | None:
    """None if it has no such table, or an empty one. Turns on links that a graph leaves out are no fault."""
    with project.db_connection as connection:
        if not connection.execute(f"PRAGMA table_info({TABLE})").fetchone():
            return None
        rows = pd.read_sql(f"SELECT * FROM {TABLE}", connection)
        roads = {tuple(ends) for ends in connection.execute(ROADS)}
    if rows.empty:
        return None
    rows.index += 1
    rows.attrs["source"] = f"the project's table {TABLE}"
    read = TurnRestrictions.read(rows, allow_uturns)
    assert read.table is not None
    turns = read.table.cells.itertuples()
    real = (row.Index for row in turns if {(row.from_node, row.via_node), (row.via_node, row.to_node)} <= roads)
    return replace(read, excused=frozenset(real))
