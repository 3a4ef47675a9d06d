"""AequilibraE's Sioux Falls, as it comes."""

from pathlib import Path

from aequilibrae import Project
from aequilibrae.utils.create_example import create_example


def start(folder: Path) -> Project:
    return create_example(folder, "sioux_falls")


def fill(project: Project) -> None:
    """It has its own times, capacities and demand."""
