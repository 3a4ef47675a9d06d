"""The shortcut hierarchy on an awkward shape, and the check that does not trust it."""

import threading
import time

import numpy as np
import pytest

from aeq_capacity.solver.routing import hierarchy
from aeq_capacity.solver.routing.router import Router
from networks import NONE, linear, solved


def test_a_ring_round_a_hub():
    """Eliminating the ring leaves entries so small that a numerical factor would lose their shortcuts."""
    ring, hub = np.arange(1, 2001), 2001
    streets = [(node, node % len(ring) + 1, 1) for node in ring] + [(node, hub, 10) for node in ring]
    rows = [(*ends, time, 0, NONE) for tail, head, time in streets for ends in ((tail, head), (head, tail))]
    assignment = linear(rows, {(1, 6): 10, (1, 1000): 10, (1995, 6): 10}, blocked=False)
    solved(assignment)
    assert assignment.paths().set_index(["origin", "destination"]).cost.to_dict() == {
        (1, 6): 5,
        (1, 1000): 20,
        (1995, 6): 11,
    }


def test_the_check_catches_a_broken_hierarchy(monkeypatch):
    """The solver never sees link 1, so it takes 15 for the least cost, and believes that it is done."""

    def without_the_first_link(network, build=hierarchy.build):
        built, space = build(network)
        built.link_edge[0] = -1
        return built, space

    monkeypatch.setattr(hierarchy, "build", without_the_first_link)
    assignment = linear([(1, 2, 10, 0, NONE), (1, 2, 15, 0, NONE)], {(1, 2): 100})
    assignment.execute()
    assert assignment.report().rgap.iloc[-1] == 0
    assert not assignment.check().ok
    assert assignment.check().gap == pytest.approx(5 / 15)


def test_work_on_several_cores_keeps_its_order_and_may_nest():
    with Router([], 3) as router:
        assert router.map(lambda count: router.map(str, range(count)), range(20)) == [
            list(map(str, range(count))) for count in range(20)
        ]


@pytest.mark.parametrize("in_helper", [False, True])
def test_a_failure_on_any_thread_is_raised_and_stops_the_rest(in_helper):
    caller, both, started = threading.current_thread(), threading.Barrier(2, timeout=60), []

    def work(item):
        started.append(item)
        if item < 2:
            both.wait()
        if (threading.current_thread() is not caller) == in_helper:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        Router([], 2).map(work, range(1000))
    assert len(started) < 1000
