"""A first run: Sioux Falls in a real project, or Hearn's network where projects cannot be opened."""

from itertools import count
from pathlib import Path

from aequilibrae.paths import TrafficClass
from aequilibrae.utils.create_example import create_example

from . import hearn
from .errors import InputError
from .host.memory import make_graph, make_matrix
from .host.spatialite import missing_spatialite
from .path_ncp import CapacityAssignment

RESULT = "capacity_demo"


def _solve(traffic_class: TrafficClass, factor: float) -> CapacityAssignment:
    assignment = CapacityAssignment()
    assignment.set_classes([traffic_class])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("free_flow_time")
    assignment.set_limits("capacity", factor)
    assignment.rgap_target = 1e-8
    assignment.execute()
    table = assignment.bottlenecks().drop(columns=["kind", "name", "excess"])
    print(f"\n{assignment.check()}\n\nBottlenecks, worst first:\n{table.to_string(index=False, float_format='%.2f')}\n")
    return assignment


def demo(folder: Path | None) -> None:
    if problem := missing_spatialite():
        print("Solving Hearn's network in memory, with every link limited to its capacity.")
        graph = make_graph(hearn.links(), hearn.ZONES, blocked=True)
        _solve(TrafficClass("car", graph, make_matrix(hearn.ZONES, {"trips": hearn.demand()})), 1)
        print(f"The full demo builds a project and saves to it. {problem}")
        return
    if folder is None:
        names = (Path("aeq_capacity_demo" + (f"_{number}" if number > 1 else "")) for number in count(1))
        folder = next(name for name in names if not name.exists())
    if folder.is_dir() and not any(folder.iterdir()) and not folder.samefile("."):
        folder.rmdir()  # AequilibraE insists on making it
    if folder.exists():
        raise InputError(f"{folder} already exists. Name a new folder for the demo's project.")
    print(f"Solving Sioux Falls in {folder}, with every link limited to twice its capacity.")
    project = create_example(folder, "sioux_falls")
    try:
        project.network.build_graphs(["capacity_ab", "capacity_ba", "free_flow_time", "b", "power"], ["c"])
        graph = project.network.graphs["c"]
        graph.set_blocked_centroid_flows(False)
        matrix = project.matrices.get_matrix("demand_omx")
        matrix.computational_view(["matrix"])
        _solve(TrafficClass("car", graph, matrix), 2).save_results(RESULT)
    finally:
        project.close()
    print(f"Saved as table '{RESULT}' in {folder / 'results_database.sqlite'}")
