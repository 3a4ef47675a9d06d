"""The benchmarks run, and their judge can tell a wrong answer."""

import re
from argparse import Namespace

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import paper
from benchmarks.cases import hearn_case
from benchmarks.hard_cases import hard_spillback
from benchmarks.measure import over_limit, recomputed_gap
from benchmarks.overloaded import with_gravity
from benchmarks.synthetic import random_limits, region
from samples import NETWORK, TRIPS, written


def test_the_recomputed_gap():
    case = hearn_case()
    assignment = case.assignment(1e-3)
    assignment.execute()
    results = assignment.results()
    assert recomputed_gap(case, results) == pytest.approx(assignment.check().gap)
    assert recomputed_gap(case, results.assign(Queue_Delay_AB=0.0)) > 0.1


def test_generated_limits_bind_and_leave_room():
    case = random_limits(region(6), 40, seed=1)
    limited, free = case.assignment(1e-5), case.with_limits(float("nan")).assignment(1e-5)
    limited.execute(), free.execute()
    assert over_limit(case, limited.results()) == 0 < over_limit(case, free.results())


def test_gravity_demand_adds_up_and_keeps_off_the_diagonal(tmp_path):
    case = with_gravity(written(tmp_path, NETWORK, "two_net.tntp"), 500, seed=0)
    assert case.demand == pytest.approx(np.array([[0, 500], [0, 0]]))  # no link leaves zone 2


def test_side_by_side(tmp_path, monkeypatch, capsys):
    (folder := tmp_path / "two").mkdir()
    for name, text in (("net.tntp", NETWORK), ("trips.tntp", TRIPS), ("limits.csv", "link_id,limit\n1,40\n")):
        written(folder, text, f"two_{name}")
    monkeypatch.setattr("sys.argv", ["benchmarks", str(tmp_path), "--parts", "versus", "--repeats", "1"])
    command.main()
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[-3:]]
    assert [(row[1], row[6], row[7]) for row in rows] == [
        ("BFW", "0", "1"),
        ("ours, no limits", "0", "0"),
        ("ours, limits", "1", "0"),
    ]


def test_the_papers_table(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["paper", "--plot", str(tmp_path / "penalty.png")])
    paper.main()
    objectives = re.findall(r"\| ours \|.* (1572\.\d+)", capsys.readouterr().out)
    assert len(objectives) == 5
    assert all(1572.271 <= float(objective) <= 1572.4 for objective in objectives)
    assert (tmp_path / "penalty.png").stat().st_size


def test_generated_cases_with_spillback(capsys):
    hard_spillback(Namespace(seed=4, cases=10, list_seeds=True))
    rows = [line.split(" | ")[1:4] for line in capsys.readouterr().out.splitlines()[-2:]]
    assert rows == [["1", "100%", "0"]] * 2
