"""Small networks, and the set-up calls that every test needs."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from aequilibrae.paths import TrafficClass

from aeq_capacity import CapacityAssignment
from aeq_capacity.commands.templates import builder
from aeq_capacity.host.memory import make_graph, make_matrix

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
NONE = np.nan
hearn = builder("hearn")
needs_shared = pytest.mark.skipif(not (SHARED / "networks").is_dir(), reason="the research networks are absent")
VDFS = {
    "bpr": {"alpha": "b", "beta": "power"},
    "bpr2": {"alpha": 0.15, "beta": 2.5},
    "conical": {"alpha": 4.0, "beta": 7 / 6},
    "inrets": {"alpha": 0.9},
    "akcelik": {"tau": 800.0, "length": "free_flow_time"},
}


def referee():
    """The independent reader and checker that comes with the research networks."""
    if "referee" not in sys.modules:
        spec = importlib.util.spec_from_file_location("referee", SHARED / "acceptance" / "referee.py")
        sys.modules["referee"] = importlib.util.module_from_spec(spec)
        exec(Path(spec.origin).read_text(), sys.modules["referee"].__dict__)
    return sys.modules["referee"]


def configure(classes, gap=1e-10, kind=CapacityAssignment):
    assignment = kind()
    assignment.set_classes(classes)
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("free_flow_time")
    assignment.rgap_target = gap
    assignment.max_iter = 500
    return assignment


def linear_class(rows, trips, blocked=True, name="car", zones=None):
    """Rows of (from, to, free time, time added by each vehicle, limit) are one-way links 1, 2, 3..."""
    tail, head, time, slope, limit = np.array(rows, float).T
    links = pd.DataFrame({"link_id": np.arange(1, len(rows) + 1), "a_node": tail, "b_node": head, "direction": 1})
    rise = np.divide(slope, time, out=np.zeros(len(rows)), where=time > 0)
    links = links.assign(free_flow_time=time, capacity=1.0, b=rise, power=1.0, max_flow=limit)
    zones = zones or sorted({zone for pair in trips for zone in pair})
    demand = np.zeros((len(zones), len(zones)))
    for (origin, destination), count in trips.items():
        demand[zones.index(origin), zones.index(destination)] = count
    return TrafficClass(name, make_graph(links, np.array(zones), blocked), make_matrix(zones, {"trips": demand}))


def linear(rows, trips, **options):
    assignment = configure([linear_class(rows, trips, **options)])
    if assignment.classes[0].graph.graph.max_flow.notna().any():
        assignment.set_limits("max_flow")
    return assignment


def two_routes(limit=40, other_limit=NONE, trips=100):
    """Unlimited, the routes carry 75 and 25, at a time of 17.5."""
    return linear([(1, 2, 10, 0.1, limit), (1, 2, 15, 0.1, other_limit)], {(1, 2): trips})


def streets(**fields):
    """Link 7 is two-way, 3 runs only from B to A, and 5 only from A to B. There are 100 trips each way."""
    links = pd.DataFrame({"link_id": [7, 3, 5], "a_node": 1, "b_node": 2, "direction": [0, -1, 1]})
    links = links.assign(**{"free_flow_time": [1.0, 3, 4], "capacity": 1.0, "b": 0.0, "power": 4.0, **fields})
    matrix = make_matrix([1, 2], {"trips": [[0, 100], [100, 0]]})
    return configure([TrafficClass("car", make_graph(links, np.array([1, 2]), True), matrix)])


def hearn_assignment(gap=1e-9, time_unit=1.0, flow_unit=1.0, scale=1.0):
    links = hearn.links()
    links["free_flow_time"] *= time_unit
    links["capacity"] *= flow_unit
    matrix = make_matrix(hearn.ZONES, {"trips": hearn.demand() * flow_unit * scale})
    assignment = configure([TrafficClass("car", make_graph(links, hearn.ZONES, True), matrix)], gap)
    assignment.set_limits("capacity")
    return assignment


def sioux_falls_class(project, name="car", scale=1.0):
    project.network.build_graphs(modes=["c"])
    graph = project.network.graphs["c"]
    graph.set_graph("free_flow_time")
    graph.set_blocked_centroid_flows(False)
    stored = project.matrices.get_matrix("demand_omx")
    core = "matrix" if name == "car" else name
    return TrafficClass(name, graph, make_matrix(stored.index, {core: stored.get_matrix("matrix") * scale}))


def sioux_falls(project, factor=2.0, gap=1e-8, scale=1.0):
    assignment = configure([sioux_falls_class(project, scale=scale)], gap)
    assignment.set_limits("capacity", factor)
    return assignment


def grid(side=12, zones=70, seed=0, gap=1e-7):
    """Enough origins for several blocks of parallel work, with some limits that bind."""
    rng = np.random.default_rng(seed)
    node = rng.permutation(side * side).reshape(side, side) + 1
    tail, head = np.r_[node[:-1].ravel(), node[:, :-1].ravel()], np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    links = pd.DataFrame({"link_id": rng.permutation(len(tail)) + 1, "a_node": tail, "b_node": head, "direction": 0})
    links = links.assign(free_flow_time=rng.uniform(1, 3, len(tail)), capacity=100.0, b=0.15, power=4.0)
    links["max_flow"] = np.where(rng.random(len(tail)) < 0.15, 60.0, NONE)
    ids = np.arange(1, zones + 1)
    matrix = make_matrix(ids, {"trips": rng.random((zones, zones)) * (1 - np.eye(zones)) * 4900 / zones**2})
    assignment = configure([TrafficClass("car", make_graph(links, ids, False), matrix)], gap)
    assignment.set_limits("max_flow")
    return assignment


def solved(assignment):
    """The results of a run that must pass its own check."""
    assignment.execute()
    assert assignment.check().ok, assignment.check()
    return assignment.results()


def queued(assignment, period=60, unit="minutes"):
    assignment.set_period(period, unit)
    assignment.set_overflow("queue")
    return assignment


def spilling(assignment, storage, lanes=None):
    queued(assignment).set_overflow("spillback")
    assignment.set_storage(
        pd.DataFrame({"storage": storage, "lanes": lanes or {}}).rename_axis("link_id").reset_index()
    )
    return assignment


def long_way_round(ring_lanes):
    """Each of four zones sends 1,000 trips over three links of a ring, whose links let out 600 and hold 100."""
    ring = [(5 + at, 5 + (at + 1) % 4, 1, 0, 600) for at in range(4)]
    ways = [row for at in range(4) for row in ((1 + at, 5 + at, 1, 0, NONE), (5 + at, 1 + at, 1, 0, NONE))]
    assignment = linear(ring + ways, {(1 + at, 1 + (at + 3) % 4): 1000 for at in range(4)})
    lanes = dict.fromkeys(range(1, 13), 1) | dict.fromkeys(range(1, 5), ring_lanes)
    return spilling(assignment, dict.fromkeys(range(1, 5), 100), lanes)


def in_series(first=80, second=50, trips=100):
    """In a period of 60, queues of 20 and 30 are left, with delays of 7.5 and 22.5."""
    return linear([(1, 5, 4, 0, first), (5, 2, 6, 0, second)], {(1, 2): trips})


def with_sizes(assignment, distance, lanes):
    """Gives the graph what a project's has."""
    graph = assignment.classes[0].graph
    graph.mode, graph.graph = "c", graph.graph.sort_values("link_id").assign(distance=distance, lanes=lanes)
    return assignment
