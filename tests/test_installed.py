"""The package as users get it: installed outside the checkout."""

import shutil
import sqlite3
import subprocess
import sys
import sysconfig
from contextlib import closing
from pathlib import Path

import pytest
from networks import ROOT


def run(*command, cwd):
    done = subprocess.run([str(part) for part in command], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def install(folder, requirement):
    """A new environment that borrows this one's dependencies. Returns its folder of commands."""
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
    paths = sysconfig.get_paths("venv", {"base": folder / "env", "platbase": folder / "env"})
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    commands = Path(paths["scripts"])
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(commands / "python", "-m", "pip", "install", *options, requirement, cwd=folder)
    found = run(commands / "python", "-c", "import aeq_capacity; print(aeq_capacity.__file__)", cwd=folder).stdout
    assert Path(found.strip()).is_relative_to(folder)
    return commands


@pytest.fixture(scope="module")
def from_wheel(spatialite, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return install(folder, next(folder.glob("*.whl")))


def assert_demo_runs(commands, folder):
    done = run(commands / "aeq-capacity", "demo", cwd=folder)
    assert "OK: an equilibrium within the limits" in done.stdout
    assert "76, of which 14 bind" in done.stdout
    with closing(sqlite3.connect(folder / "aeq_capacity_demo" / "results_database.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM capacity_demo WHERE Queue_Delay_AB > 0").fetchone() == (14,)
    return done


def test_the_demo_from_a_wheel(from_wheel, tmp_path):
    assert_demo_runs(from_wheel, tmp_path)
    again = run(from_wheel / "aeq-capacity", "demo", cwd=tmp_path)
    assert "aeq_capacity_demo_2" in again.stdout
    assert "compiling" not in again.stderr


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_demo_from_a_git_url(spatialite, tmp_path):
    repository = tmp_path / "repository"
    shutil.copytree(ROOT, repository, ignore=shutil.ignore_patterns(".git", ".venv", ".*_cache", "__pycache__"))
    run("git", "init", cwd=repository)
    run("git", "add", ".", cwd=repository)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "test", cwd=repository)
    done = assert_demo_runs(install(tmp_path, f"git+{repository.as_uri()}"), tmp_path)
    assert done.stderr.count("compiling its kernels") == 1
