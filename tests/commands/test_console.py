"""What a user at a terminal sees."""

import signal
import subprocess
import sys

import pytest

from aeq_capacity import cli
from aeq_capacity.commands import demo
from networks import ROOT, hearn_assignment

ENDLESS = """
import os, networks
os.environ["AEQ_SHOW_PROGRESS"] = "TRUE"
assignment = networks.grid(gap=0.0)
assignment.max_iter = assignment.steps_below_needed_to_terminate = 10**9
try:
    assignment.execute()
except KeyboardInterrupt:
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    assignment.rgap_target, assignment.steps_below_needed_to_terminate = 1e-4, 1
    networks.solved(assignment)
    print("stopped, and ran again")
"""


def test_the_bar_shows_gap_and_saturation_unless_switched_off(monkeypatch, capsys):
    hearn_assignment().execute()
    assert "gap" not in capsys.readouterr().err
    monkeypatch.setenv("AEQ_SHOW_PROGRESS", "TRUE")
    hearn_assignment().execute()
    shown = capsys.readouterr().err
    assert "iteration 2, gap" in shown
    assert "worst saturation 1.0000" in shown


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run():
    command = [sys.executable, "-c", f"import signal; signal.signal(2, signal.default_int_handler)\n{ENDLESS}"]
    with subprocess.Popen(command, cwd=ROOT / "tests", stdout=-1, stderr=-1, text=True) as process:
        try:
            assert any("iteration 3" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert "stopped, and ran again" in process.communicate(timeout=120)[0]
        finally:
            process.kill()


def test_the_demo_falls_back_to_hearn(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(demo, "missing_spatialite", lambda: "Install SpatiaLite.")
    monkeypatch.chdir(tmp_path)
    assert cli.main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "1,572.271" in printed
    assert "Install SpatiaLite." in printed


def test_the_demo_leaves_an_existing_folder_alone(spatialite, tmp_path, capsys):
    (tmp_path / "mine.txt").write_text("keep")
    assert cli.main(["demo", str(tmp_path)]) == 2
    assert "already exists" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]
