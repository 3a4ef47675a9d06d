"""The run that a report compares with by default."""

from dataclasses import replace

from ..analysis.checks import warn_of_stopping_short
from ..analysis.run import Run
from ..analysis.solving import solve_model
from ..model.algorithms import Algorithm
from ..model.definition import Model

# A run that was cut short on purpose still gets a baseline that has converged.
LEAST_ROUNDS = 250


def solve_without_limits(model: Model) -> Run:
    settings = replace(model.settings, max_rounds=max(model.settings.max_rounds, LEAST_ROUNDS))
    run = solve_model(replace(model.without_limits(), algorithm=Algorithm("dpf"), settings=settings))
    if not run.solution.converged:
        warn_of_stopping_short(run)
    return run
