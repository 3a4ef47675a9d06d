"""Skims, select link and path files."""

import numpy as np
import pandas as pd
import pytest

from aeq_capacity import CapacityError
from networks import NONE, configure, linear, sioux_falls, solved, two_routes
from reference import Case


def test_skims_by_hand():
    """Route 1 takes 14 and queues 6; route 2 takes 21, and its toll is 1 less."""
    assignment = two_routes()
    car = assignment.classes[0]
    car.graph.graph = car.graph.graph.assign(distance=[2.0, 7.0], toll=[1.0, NONE], queue_delay=0.0)
    car.graph.set_skimming(["free_flow_time", "distance", "queue_delay", "toll"])
    car.set_fixed_cost("toll")
    solved(assignment)
    assert list(assignment.get_skim_results()["car"].matrices[0, 1]) == pytest.approx([20.6, 5, 2.4, 0.4])
    final = list(car._aon_results.skims.matrices[0, 1])
    assert final in (pytest.approx([20, 2, 6, 1]), pytest.approx([21, 7, 0, 0]))
    assert (car.results.skims.matrices[0, 0] == 0).all()
    assert np.isinf(car.results.skims.matrices[1, 0]).all()


def test_queue_delay_alone_and_a_closed_link():
    rows = [(1, 4, 10, 0.1, 40), (4, 2, 0, 0, NONE), (1, 2, 15, 0.1, NONE), (4, 3, 2, 0, NONE), (2, 3, 1, 0, 0)]
    assignment = linear(rows, {(1, 2): 100}, zones=[1, 2, 3])
    solved(assignment)
    skims = assignment.skim_congested(["queue_delay", "free_flow_time"], return_matrices=True)["car"]
    assert skims.names == ["queue_delay", "free_flow_time", "__assignment_cost__", "__congested_time__"]
    assert list(skims.matrices[0, 2]) == pytest.approx([7, 12, 23, 23])
    assert np.isinf(skims.matrices[1, 2]).all()
    with pytest.raises(CapacityError, match="no field 'noise'"):
        assignment.skim_congested(["noise"])


@pytest.mark.parametrize("seed", range(4))
def test_congested_skims_are_the_costs_of_used_paths(seed):
    case = Case(seed, classes=2)
    assignment = case.assignment()
    solved(assignment)
    skims, position = assignment.skim_congested(return_matrices=True), list(case.zones).index
    for path in assignment.paths().query("flow > 1e-3").itertuples():
        cost = skims[path.traffic_class].matrix["__assignment_cost__"][
            position(path.origin), position(path.destination)
        ]
        assert cost == pytest.approx(path.cost, rel=1e-5)
    for item in assignment.classes:
        np.testing.assert_array_equal(item.skim_congested().results.skims.matrices, skims[item._id].matrices)


@pytest.mark.parametrize("extension", ["omx", "aem"])
def test_saved_skims(project, extension):
    assignment = sioux_falls(project)
    assignment.classes[0].graph.set_skimming(["free_flow_time"])
    solved(assignment)
    assignment.save_skims("am", "all", extension)
    saved = project.matrices.get_matrix("am_car")
    assert sorted(saved.names) == ["free_flow_time_blended", "free_flow_time_final"]
    assert list(saved.index) == list(range(1, 25))
    total_time = (saved.get_matrix("free_flow_time_blended") * assignment.classes[0].matrix.matrix_view).sum()
    assert total_time == pytest.approx(assignment.total_flow @ assignment.congested_time)
    before = sorted((project.project_base_path / "matrices").iterdir())
    for name, message in (("AM", "already has a matrix 'am_car'"), ("../am", "cannot be a file name")):
        with pytest.raises(CapacityError, match=message):
            assignment.save_skims(name, format=extension)
    assert sorted((project.project_base_path / "matrices").iterdir()) == before


@pytest.mark.parametrize("seed", range(6))
def test_select_link_is_exact(seed):
    case = Case(seed, classes=2)
    assignment = case.assignment()
    flow = case.per_arc(solved(assignment), "PCE")
    busiest = case.arcs.iloc[np.argsort(-flow)[:2]][["link_id", "direction"]].to_numpy()
    truck = assignment.classes[1]
    truck.set_select_links({"one": [tuple(busiest[0])], "both": busiest})
    results, flows = solved(assignment), assignment.select_link_flows()
    side = "ab" if busiest[0, 1] > 0 else "ba"
    paths = assignment.paths().query("traffic_class == 'class1'")
    uses_busiest = [np.array([link in links for links in paths.links]) for link in busiest.prod(1)]
    for core, name in enumerate(truck.matrix.view_names):
        link_flow = results[f"{name}_{side}"][busiest[0, 0]]
        assert truck.results.select_link_od.matrix["one"][:, :, core].sum() == pytest.approx(link_flow)
        assert flows[f"class1_one_{name}_{side}"][busiest[0, 0]] == pytest.approx(link_flow)
        each = [paths.flow[paths.core == name] @ uses[paths.core == name] for uses in uses_busiest]
        assert each[0] == pytest.approx(link_flow)
        # Who uses both links is not told by paths(). tests/analysis/test_likely.py compares that with all paths.
        assert max(each) - 1e-6 <= truck.results.select_link_od.matrix["both"][:, :, core].sum() <= sum(each) + 1e-6
        for (link_id, direction), expected in zip(busiest, each, strict=True):
            column = f"class1_both_{name}_{'ab' if direction > 0 else 'ba'}"
            assert flows[column][link_id] == pytest.approx(expected, abs=1e-7)
    assert list(truck.results.select_link_od.index) == list(case.zones)


def test_select_link_on_a_dead_end_is_empty():
    assignment = linear([(1, 3, 1, 0, NONE), (3, 2, 1, 0, NONE), (3, 4, 1, 0, NONE)], {(1, 2): 10})
    assignment.classes[0].set_select_links({"stub": [(3, 0)], "main": [(2, 0)]})
    solved(assignment)
    assert list(assignment.select_link_flows().filter(like="_tot").sum()) == [0, 20]


def test_select_link_results_are_saved_together_or_not_at_all(project):
    assignment = sioux_falls(project)
    assignment.classes[0].set_select_links({"bridge": [(16, 1)]})
    results = solved(assignment)
    with pytest.raises(CapacityError, match="already has a matrix"):
        assignment.save_select_link_results("demand_omx")
    assert "demand_omx" not in set(project.results.list().table_name)
    assert project.matrices.get_matrix("demand_omx").get_matrix("matrix").sum() == 360600
    assignment.save_select_link_results("bridge")
    assert project.matrices.get_matrix("bridge").get_matrix("bridge_car").sum() == pytest.approx(results.PCE_AB[16])
    assert project.results.get_results("bridge").car_bridge_matrix_ab.max() == pytest.approx(results.PCE_AB[16])


def test_outputs_survive_another_run_of_the_same_classes():
    first = two_routes()
    first.classes[0].graph.set_skimming(["free_flow_time"])
    solved(first)
    solved(configure(first.classes))
    assert first.results().trips_ab[1] == pytest.approx(40)
    assert first.get_skim_results()["car"].matrices[0, 1, 0] == pytest.approx(21)


@pytest.mark.parametrize("extension", ["feather", "parquet"])
def test_path_files(project, extension):
    assignment = sioux_falls(project)
    assignment.set_path_file_format(extension)
    assignment.set_save_path_files(True)
    solved(assignment)
    path = project.project_base_path / "path_files" / assignment.procedure_id / f"paths.{extension}"
    pd.testing.assert_frame_equal(getattr(pd, f"read_{extension}")(path), assignment.paths())
