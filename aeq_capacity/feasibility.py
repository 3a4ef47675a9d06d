"""Demand that cannot fit."""

import numpy as np

from .errors import InfeasibleDemandError
from .model import Model


def refuse_if_blocked(model: Model) -> None:
    problem = model.problem
    if (problem.room < 0).any():
        worst = int(np.argmin(problem.room))
        raise InfeasibleDemandError(
            f"The preload on {model.label(worst)} is above its limit. Raise the limit or lower the preload."
        )
    if problem.closed.any():
        cost = problem.link_delay(np.where(problem.closed, np.inf, 0.0))
        for index, (trips, demand) in enumerate(zip(problem.classes, model.demands, strict=True)):
            cut_off = np.flatnonzero(np.isinf(model.router.least_costs(index, cost)[trips.origin, trips.destination]))
            if len(cut_off):
                origin, destination = demand.zones[[trips.origin[cut_off[0]], trips.destination[cut_off[0]]]]
                raise InfeasibleDemandError(
                    f"Links closed by a zero limit leave no route from zone {origin} to zone {destination}. Open one."
                )
