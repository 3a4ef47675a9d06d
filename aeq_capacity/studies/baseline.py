"""The baselines that users name, and those that a command solves when they name none."""

from dataclasses import replace

import numpy as np
import pandas as pd
from aequilibrae import Project
from aequilibrae.paths import TrafficAssignment

from ..analysis.checks import warn_of_stopping_short
from ..analysis.run import Run
from ..analysis.solving import solve_model
from ..errors import InputError, choices_hint
from ..host import database
from ..model.algorithms import Algorithm
from ..model.definition import Model
from .digest import Digest, of_run, of_table

# A run that was cut short on purpose still gets a baseline that has converged.
LEAST_ROUNDS = 250


def solve_baseline(model: Model) -> Run:
    run = solve_model(
        replace(model, settings=replace(model.settings, max_rounds=max(model.settings.max_rounds, LEAST_ROUNDS)))
    )
    if not run.solution.converged:
        warn_of_stopping_short(run)
    return run


def solve_without_limits(model: Model) -> Run:
    return solve_baseline(replace(model.without_limits(), algorithm=Algorithm("dpf")))


def of_other_run(run: Run, time_field: str | None) -> Digest:
    return of_run(
        run, "the baseline" if np.isfinite(run.model.problem.limit).any() else "the run without limits", time_field
    )


def read_baseline(given: object, model: Model, project: Project | None) -> Digest:
    """From a saved result's name, a table of results, or AequilibraE's own assignment."""
    if isinstance(given, str):
        project = database.open_project(project, purpose=f"to read '{given}' from")
        if (saved := database.read_table(project, given)) is None:
            hint = choices_hint(given, database.assignment_names(project))
            raise InputError(f"The project has no results named '{given}' to compare with. {hint}")
        return of_table(saved.rows, saved.report, f"'{saved.name}'", model)
    if isinstance(given, TrafficAssignment) and given.assignment is not None:
        given = given.results()
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            "The baseline must be an assignment that has been executed, its results() table, or a saved result's name."
        )
    return of_table(given, {}, "the baseline", model)
