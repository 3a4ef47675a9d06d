"""Results in a project's databases."""

import json

import pandas as pd
import pytest
from networks import sioux_falls, solved, two_routes

from aeq_capacity import CapacityError


def test_results_load_back_with_their_record(project):
    assignment = sioux_falls(project)
    results = solved(assignment)
    assignment.rgap_target = 0.5  # the record describes the run, not later settings
    assignment.save_results("am peak's")
    pd.testing.assert_frame_equal(
        project.results.get_results("am peak's").set_index("link_id").astype(float), results, check_exact=True
    )
    report = json.loads(project.results.get_record("am peak's").procedure_report, parse_constant=pytest.fail)
    assert report["format_version"] == 1
    assert report["setup"]["Limits"] == {"field": "capacity", "factor": 2.0}
    assert report["setup"]["Target RGap"] == 1e-8
    assert report["check"]["ok"]
    assert report["check"]["objective"] == pytest.approx(4327638.556, abs=0.1)
    assert report["convergence"]["rgap"] == list(assignment.report().rgap)


def test_saving_without_a_project():
    assignment = two_routes()
    solved(assignment)
    with pytest.raises(CapacityError, match="no open project"):
        assignment.save_results("nowhere")
