"""Writes one small file of each stored format, with whichever release is on the path: `python capture.py FOLDER`.

A release that changes a format adds a folder, named after its commit. Earlier folders are never written again.
"""

import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from aequilibrae import Project
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import Graph, TrafficClass

from aeq_capacity import CapacityAssignment
from aeq_capacity.cli import main


def stored_run():
    """Two classes on three routes: link 1 has a limit, link 2 is in a group, and the dearest trips are shed.

    By hand: the links carry 40, 30 and 20 PCE at a cost of 30, with delays of 16 and 12, and 20 PCE stay at home.
    """
    graph = Graph()
    graph.network = pd.DataFrame({"link_id": [1, 2, 3], "a_node": 1, "b_node": 2, "direction": 1, "capacity": 1.0})
    graph.network = graph.network.assign(time=[10.0, 15, 20], b=[0.01, 1 / 150, 0.025], limit=[40, np.nan, np.nan])
    graph.prepare_graph(np.array([1, 2]))
    classes = []
    for name, trips, pce in (("car", 90, 1), ("truck", 10, 2)):
        matrix = AequilibraeMatrix()
        matrix.create_empty(zones=2, matrix_names=[f"{name}s"], memory_only=True)
        matrix.index[:], matrix.matrices[:, :, 0] = [1, 2], [[0, trips], [0, 0]]
        matrix.computational_view([f"{name}s"])
        classes.append(TrafficClass(name, graph, matrix))
        classes[-1].set_pce(pce)
    assignment = CapacityAssignment()
    assignment.set_classes(classes)
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": 1.0})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_limits("limit")
    assignment.add_group_limit("cordon", pd.DataFrame({"link_id": [2], "weight": [2.0]}), 60)
    assignment.set_overflow("unserved", max_cost=30)
    assignment.rgap_target = 1e-10
    return assignment


def capture(target, model):
    main(["new", "hearn", str(model)])
    project = Project.from_path(model)
    assignment = stored_run()
    assignment.set_save_path_files(True)
    for extension in ("feather", "parquet"):
        assignment.set_path_file_format(extension)
        assignment.execute()
        shutil.copy(model / "path_files" / assignment.procedure_id / f"paths.{extension}", target)
    assignment.save_results("am_peak")
    assignment.save_state(target / "am_peak.state")
    project.close()
    with closing(sqlite3.connect(model / "project_database.sqlite")) as database:
        records = pd.read_sql("SELECT * FROM results", database)
    records["procedure_report"] = records.procedure_report.str.replace(assignment.info()["Computer name"], "computer")
    records.to_json(target / "records.json", orient="records", indent=1)
    shutil.copy(model / "results_database.sqlite", target)

    (model / "parameters.yml").write_text("")  # so that the files hold only what `init` adds
    (model / "run" / "__init__.py").unlink()
    main(["init", str(model)])
    shutil.copy(model / "parameters.yml", target)
    shutil.copy(model / "run" / "__init__.py", target / "run_module.txt")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        capture(Path(sys.argv[1]), Path(scratch, "model"))
