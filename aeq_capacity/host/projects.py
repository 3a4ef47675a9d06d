"""Opens projects and reads their graphs and matrices, with errors that say what to do."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from aequilibrae import Project
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import Graph

from ..errors import InputError, SetupError, choices_hint
from ..solver.jit import Ints
from .memory import make_matrix
from .spatialite import missing_spatialite


def require_project(folder: Path) -> None:
    if not folder.exists():
        raise InputError(f"There is no folder {folder}. Check the path.")
    if not (folder / "project_database.sqlite").is_file():
        raise InputError(f"{folder} is not an AequilibraE project. Name the folder that holds project_database.sqlite.")


def require_spatialite() -> None:
    if problem := missing_spatialite():
        raise SetupError(problem)


@contextmanager
def closing_project(project: Project) -> Iterator[Project]:
    try:
        yield project
    finally:
        project.close()
        # The host leaves its log files open, which on Windows keeps their folders from being moved or removed.
        for scenario in (project.scenario, project.root_scenario):
            for handler in scenario.logger.handlers[:]:
                handler.close()
                scenario.logger.removeHandler(handler)


@contextmanager
def opened(folder: Path, scenario: str | None = None) -> Iterator[Project]:
    require_project(folder)
    require_spatialite()
    try:
        project = Project.from_path(folder)
    except yaml.YAMLError as failure:
        raise InputError(f"{folder / 'parameters.yml'} is not valid YAML. Correct it: {failure}") from None
    except (sqlite3.Error, KeyError, TypeError, UnicodeError) as failure:
        raise InputError(
            f"AequilibraE cannot open {folder} ({type(failure).__name__}: {failure}). Check that its database and "
            "parameters.yml are whole, and that no other program is editing them."
        ) from None
    with closing_project(project):
        if scenario and scenario != "root":
            with project.db_connection as connection:
                has_scenarios = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'scenarios'").fetchone()
            if scenario not in (known := list(project.list_scenarios().scenario_name) if has_scenarios else ["root"]):
                raise InputError(f"The project has no scenario '{scenario}'. {choices_hint(scenario, known)}")
            project.use_scenario(scenario)
        yield project


def build_graphs(project: Project, modes: list[str]) -> dict[str, Graph]:
    """New graphs. Any that the user has built stay as they are."""
    for mode in set(modes) - set(known := project.network.list_modes()):
        raise InputError(f"The project has no mode '{mode}'. {choices_hint(mode, known)}")
    if not project.network.count_centroids() or not project.network.count_links():
        raise InputError("The project needs links and centroids. Set is_centroid to 1 on each zone's node.")
    before = dict(project.network.graphs)
    try:
        project.network.build_graphs(modes=modes)
        return {mode: project.network.graphs[mode] for mode in modes}
    except ValueError as failure:
        raise InputError(
            f"AequilibraE cannot build the project's graphs: {failure}. Correct the links table."
        ) from None
    finally:
        project.network.graphs.clear()
        project.network.graphs.update(before)


def read_matrix(project: Project, name: str | None, cores: list[str] | None, zones: Ints) -> AequilibraeMatrix:
    """These cores, in memory and in the order of `zones`."""
    if name is None or not project.matrices.check_exists(name):
        known = [each for each in project.matrices.list().name if project.matrices.check_exists(each)]
        fault = (
            f"The project has no matrix '{name}'." if name else "Name the demand with --matrix, or in parameters.yml."
        )
        raise InputError(f"{fault} {choices_hint(name, known)}")
    try:
        stored = project.matrices.get_matrix(name)
    except (OSError, ValueError, LookupError) as failure:
        raise InputError(f"The file of matrix '{name}' cannot be read ({failure}). Export it again.") from None
    if cores is None and len(stored.names) > 1:
        raise InputError(
            f"Matrix '{name}' has several cores. Say which hold this class's trips, with --matrix-cores or "
            f"`matrix_cores`. {choices_hint('', stored.names)}"
        )
    for core in (cores := [str(core) for core in cores or stored.names]):
        if core not in stored.names:
            raise InputError(f"Matrix '{name}' has no core '{core}'. {choices_hint(core, stored.names)}")
    index = np.asarray(stored.index, np.int64)
    if len(odd := np.setxor1d(index, zones)) or len(index) != len(zones):
        fault = f"zone {odd[0]} is in only one of them" if len(odd) else "a zone is listed twice"
        raise InputError(f"Matrix '{name}' and the network's centroids must have the same zones, but {fault}.")
    order = pd.Index(index).get_indexer(zones)
    return make_matrix(zones, {core: np.asarray(stored.get_matrix(core))[np.ix_(order, order)] for core in cores})
