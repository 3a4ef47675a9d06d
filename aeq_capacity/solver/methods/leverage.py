"""How strongly a change of flow into a full link acts on the delays at the far ends of its queue.

A PCE that enters a full link takes the place of one from the approaches that it holds. To hold back that one, an
approach must hold back all that is mixed with it, whichever way it turns. If the approach is full too, it passes the
larger amount on. So the effect grows at every junction, and ends as delay on links that the PCE may never use.
"""

import numpy as np

from ...arrays import Floats, Ints
from ..jit import kernel
from ..loading.loader import Loader


@kernel
def _sum_from_tails(held_by: Ints, gain: Floats, at_tail: Floats) -> Floats:
    """Add up `at_tail` from the tails of each queue to its head, times `gain` squared on each link. Rings end a sum."""
    waiting, total = np.zeros(len(held_by), np.int64), np.zeros(len(held_by))
    for full in held_by[held_by >= 0]:
        waiting[full] += 1
    slope = np.where(waiting == 0, at_tail, 0.0)
    for link in np.flatnonzero(waiting == 0):
        while held_by[link] >= 0 and waiting[link] == 0:
            full = held_by[link]
            total[full] += gain[link] ** 2 * (total[link] + slope[link])
            waiting[full] -= 1
            link = full
    return total


def leverage(loader: Loader, held: Ints, turn: Ints, period: float) -> Floats:
    """By link: the slope of the delays at the tails of its queue, in terms of its own inflow.

    Parameters
    ----------
    loader
        Holds the last loading.
    held, turn
        The links that are blocked, and for each the turn into the full link that holds it.
    period
        The length of the period.
    """
    links, full, lanes = len(loader.inflow), loader.turns.onto[turn], loader.supply.lanes[held]
    held_by, (gain, at_tail) = np.full(links, -1), np.zeros((2, links))
    held_by[held], gain[held] = full, lanes / np.bincount(full, lanes, links)[full] / loader.share[turn]
    # To let out one PCE less is as bad as `demand / outflow` more trips, each of which adds `period / (2 outflow)`.
    at_tail[held] = period / 2 * loader.demand[held] ** 2 / loader.outflow[held] ** 3
    return _sum_from_tails(held_by, gain, at_tail)
