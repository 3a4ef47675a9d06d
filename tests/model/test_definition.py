"""The one value that defines a run."""

import pickle

import pandas as pd
import pytest

from aeq_capacity.analysis.solving import solve_model
from aeq_capacity.studies.baseline import solve_without_limits
from networks import solved, two_routes


@pytest.fixture
def model():
    assignment = two_routes()
    assignment.add_preload(pd.DataFrame({"link_id": [2], "preload": [20.0]}))
    assignment.add_group_limit("cordon", pd.DataFrame({"link_id": [1]}), 30)
    solved(assignment)
    return assignment._finished().run.model


def test_a_pickled_model_solves_alike(model):
    assert list(solve_model(pickle.loads(pickle.dumps(model))).flow) == pytest.approx([30, 90])


def test_the_baseline_keeps_everything_but_the_limits(model):
    assert list(solve_without_limits(model).flow) == pytest.approx([85, 35])
    assert list(solve_model(model).flow) == pytest.approx([30, 90])
