"""The penalty as a VDF of the stock assignment."""

import pytest
from aequilibrae.paths import VDF, TrafficAssignment

import aeq_capacity
from aeq_capacity.penalty import penalty
from networks import NONE, VDFS, configure, linear, sioux_falls_class, two_routes


@pytest.fixture
def registered():
    aeq_capacity.register()
    aeq_capacity.register()
    yield
    aeq_capacity.unregister()


def stock(classes, vdf, **parameters):
    assignment = configure(classes, 1e-6, TrafficAssignment)
    assignment.set_vdf(vdf)
    assignment.set_vdf_parameters(parameters)
    return assignment


def test_only_register_patches_the_host():
    before = list(VDF().functions_available()), TrafficAssignment.set_vdf_parameters
    assert len(before[0]) == 5
    aeq_capacity.register()
    assert len(VDF().functions_available()) == 10
    aeq_capacity.unregister()
    aeq_capacity.unregister()
    assert (VDF().functions_available(), TrafficAssignment.set_vdf_parameters) == before


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:aequilibrae")
@pytest.mark.parametrize("algorithm", ["fw", "cfw", "bfw"])
@pytest.mark.parametrize(("gamma", "flow"), [(7, 40), (3.8, 50)])
def test_the_limit_holds_only_if_gamma_is_the_delay(registered, algorithm, gamma, flow):
    """Every route costs 21, and the last three carry 150. Times are quadratic: after a line search that is exact,
    the host forces a step away from the answer."""
    others = [(1, 2, time, 0.0025, NONE) for time in (17, 14.75, 12)]
    routes = linear([(1, 2, 10, 0.0025, 40), *others], {(1, 2): 150 + flow})
    assignment = stock(routes.classes, "bpr_penalty", alpha="b", beta=2, limit="max_flow", gamma=gamma, rho=0.5)
    assignment.max_iter = 100
    assignment.set_algorithm(algorithm)
    assignment.execute()
    assert assignment.results().PCE_AB[1] == pytest.approx(flow, rel=1e-3)


@pytest.mark.parametrize("vdf", VDFS)
def test_each_vdf_runs_and_saves(registered, project, vdf):
    assignment = stock([sioux_falls_class(project)], f"{vdf}_penalty", **VDFS[vdf], limit=20000, gamma=2, rho=0.1)
    assignment.max_iter = 10
    assignment.set_algorithm("bfw")
    assignment.execute()
    assignment.save_results("soft")
    saved, plain = project.results.get_results("soft"), stock(assignment.classes, vdf, **VDFS[vdf])
    flow, time = saved.PCE_AB.to_numpy(copy=True), plain.congested_time
    plain.vdf.apply_vdf(time, flow, plain.capacity, plain.free_flow_tt, *plain.vdf_parameters, 1)
    assert saved.Congested_Time_AB.to_numpy() == pytest.approx(time + penalty(flow, 20000, 2, 0.1))


@pytest.mark.parametrize(
    ("given", "message"), [({"limit": 9, "gamma": 1}, "'rho'"), ({"limit": 0, "gamma": 1, "rho": 0.1}, "link 1")]
)
def test_bad_parameters(registered, given, message):
    with pytest.raises(ValueError, match=message):
        stock(two_routes().classes, "bpr_penalty", alpha=0.15, beta=4, **given)
