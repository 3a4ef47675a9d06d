import os

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"

import pytest
from aequilibrae.utils.create_example import create_example

from aeq_capacity.host.spatialite import missing_spatialite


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
