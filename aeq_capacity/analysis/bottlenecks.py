"""The limits that bind, and what their queues cost."""

import numpy as np
import pandas as pd

from ..solver.jit import Floats, Ints
from ..solver.problem import ROUNDING, Problem
from .run import Run

# A constraint this close to its limit, relatively, is binding even without a delay.
BINDING = 1e-6


def excess_over(problem: Problem, usage: Floats) -> Floats:
    """By constraint. Rounding is no excess."""
    return np.where(usage > problem.limit * (1 + ROUNDING), usage - problem.limit, 0.0)


def binding(run: Run, usage: Floats) -> Ints:
    """Barriers leave a trace of delay everywhere, so a delay counts when its share of a trip beats the spare share."""
    problem, delay = run.model.problem, run.solution.delay
    demand = sum(trips.demand.sum() for trips in problem.classes)
    trip_time = run.solution.class_flow.sum(axis=0) @ run.solution.time / demand if demand else 0.0
    heaviest = np.r_[np.ones(problem.links), problem.groups.max(axis=1).toarray()]
    spare = 1 - problem.saturation(usage)
    return np.flatnonzero((delay * heaviest > np.where(problem.closed, 0, spare) * trip_time) | (spare <= BINDING))


def constraint_table(run: Run, constraints: Ints) -> pd.DataFrame:
    problem, delay = run.model.problem, run.solution.delay
    usage = problem.usage(run.flow)
    vehicles = problem.usage(sum(flow.sum(axis=1) for flow in run.core_flow) + problem.preload)
    columns = {
        "limit": problem.limit,
        "flow": usage,
        "saturation": problem.saturation(usage),
        "excess": excess_over(problem, usage),
        "queue_delay": delay,
        "time_lost": delay * vehicles,
    }
    return run.model.identify(constraints).assign(**{name: values[constraints] for name, values in columns.items()})


def bottlenecks(run: Run) -> pd.DataFrame:
    table = constraint_table(run, binding(run, run.model.problem.usage(run.flow)))
    return table.sort_values(["time_lost", "excess"], ascending=False, kind="stable", ignore_index=True)
