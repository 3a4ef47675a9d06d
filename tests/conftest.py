import os

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"

import pytest
from aequilibrae.utils.create_example import create_example

from aeq_capacity.host.spatialite import missing_spatialite


def pytest_configure(config):
    # Named in pyproject.toml, the class would import AequilibraE before its progress bars are switched off.
    config.addinivalue_line("filterwarnings", "error::aeq_capacity.ConvergenceWarning")


@pytest.fixture(scope="session")
def spatialite():
    if problem := missing_spatialite():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(problem)


@pytest.fixture
def project(spatialite, tmp_path):
    """AequilibraE's Sioux Falls."""
    project = create_example(tmp_path / "project", "sioux_falls")
    yield project
    project.close()
