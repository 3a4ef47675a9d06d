"""From a model to its run, or to the reasons why its demand cannot fit."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..formats.state_file import State
from ..model.definition import Model
from ..solver.equilibrium import Row, solve
from ..solver.fit.proofs import CannotFit
from ..solver.methods.queues import ResidualQueues
from ..solver.routing.router import Router
from .alike import Kinds
from .feasibility import assess, cut_off, overloaded
from .likely_flows import routed_run
from .refusal import refusal
from .run import Run
from .state import start_from


def solve_model(model: Model, warm: State | None = None, on_round: Callable[[Row], None] = lambda row: None) -> Run:
    """Raises `InfeasibleDemandError`. A run that stops short is returned as it stands."""
    problem, algorithm = model.problem, model.algorithm
    if algorithm.name == "ipf" and problem.always_fits:
        raise InputError("'ipf' keeps flows inside their limits, so it has no overflow policy. Use 'dpf' or 'alm'.")
    method = algorithm.method
    if np.isfinite(problem.period):
        if algorithm.name == "dpf-basic":
            raise InputError("'dpf-basic' is the paper's procedure for hard limits, so it has no queues. Use 'dpf'.")
        method = ResidualQueues
    blocked = overloaded(model) if np.isinf(problem.max_delay) else None
    if blocked := blocked or (cut_off(model) if np.isinf(min(problem.max_delay, problem.max_cost)) else None):
        raise refusal(model, blocked)
    kinds = Kinds.of(problem, np.ones(problem.links, bool))
    start = kinds.pool_start(start_from(warm, model)) if warm else None
    try:
        with Router([trips.network for trips in kinds.problem.classes], model.cores) as router:
            solution = solve(kinds.problem, router, model.settings, method, algorithm.options, start, on_round)
    except CannotFit as proven:
        with model.router:
            raise refusal(model, assess(model, kinds.share_proof(proven))) from None
    return routed_run(model, kinds, solution)
