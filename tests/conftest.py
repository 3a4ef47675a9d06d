import gc
import os
import pickle
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle threads that spin would slow the other test processes
os.environ["OMP_WAIT_POLICY"] = "passive"
# The installed copies of the package then share the kernels that the other tests compile.
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parents[1] / ".numba_cache"))

import pytest
import yaml
from aequilibrae import Project, parameters
from aequilibrae.utils.create_example import create_example

from aeq_capacity.host import memory
from aeq_capacity.host.spatialite import missing_spatialite


def pytest_configure(config):
    # Named in pyproject.toml, the class would import AequilibraE before its progress bars are switched off.
    config.addinivalue_line("filterwarnings", "error::aeq_capacity.ConvergenceWarning")


def pytest_collection_modifyitems(items):
    """Tests that need few kernels come first, so that one worker runs them while the other compiles for both."""
    items.sort(key=lambda item: item.path.parent.name not in ("formats", "scenario"))


def pytest_collection_finish():
    gc.freeze()  # spares each collection a walk through all that was imported
    gc.set_threshold(50_000)  # Numba and pandas make many short-lived objects, which need no collection


@pytest.fixture(autouse=True, scope="session")
def host_with_fast_yaml():
    """The host parses its parameters again for nearly every object, which takes a tenth of a project test's time."""
    with pytest.MonkeyPatch.context() as patch:
        fast = {"SafeLoader": getattr(yaml, "CSafeLoader", yaml.SafeLoader)}
        patch.setattr(parameters, "yaml", SimpleNamespace(**vars(yaml) | fast))
        yield


@pytest.fixture(autouse=True, scope="session")
def graphs_prepared_once():
    """The host is slow to prepare even a tiny graph, and many tests use the same ones. Each gets a copy of its own."""
    known, prepare = {}, memory._prepared

    def prepared(*arguments, **options):
        if (key := pickle.dumps((arguments, options))) not in known:
            known[key] = pickle.dumps(prepare(*arguments, **options))
        return pickle.loads(known[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "_prepared", prepared)
        yield


@pytest.fixture(autouse=True)
def host_without_threads(monkeypatch):
    """The host starts four threads in each iteration, which is most of its time on a small network."""
    pool = SimpleNamespace(apply_async=lambda work, args: work(*args), close=lambda: None, join=lambda: None)
    monkeypatch.setattr(
        sys.modules["aequilibrae.paths.all_or_nothing"], "ThreadPool", lambda cores: pool, raising=False
    )


@pytest.fixture(scope="session")
def spatialite():
    if problem := missing_spatialite():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(problem)


@pytest.fixture(scope="session")
def example_folder(spatialite, tmp_path_factory):
    """The host adds a transit database when it first opens a project, which takes longer than a copy does."""
    folder = tmp_path_factory.mktemp("example") / "project"
    create_example(folder, "sioux_falls").close()
    return folder


@pytest.fixture
def project(example_folder, tmp_path):
    """AequilibraE's Sioux Falls."""
    project = Project.from_path(shutil.copytree(example_folder, tmp_path / "project"))
    yield project
    project.close()
