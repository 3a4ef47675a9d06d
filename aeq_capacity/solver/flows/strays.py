"""Finds classes that are told apart only by the solver's error."""

import numpy as np

from ..jit import Floats
from .engine import Engine
from .forest import sums
from .paths import pair_of
from .pricing import LEAST_SAVING


def _differing_links(engine: Engine) -> Floats:
    """1 where classes differ in cost or in access."""
    costs = [
        np.where(each.network.tail != each.network.head, each.fixed_cost, np.inf) for each in engine.problem.classes
    ]
    return engine.spread(1.0 * (np.array(costs) != costs[0]).any(axis=0), 0.0)


def only_strays_differ(engine: Engine) -> bool:
    """Whether the links on which classes differ carry trips, and all of those had a cheaper route when last priced.

    Such a stray costs almost nothing, so the gap allows it. But it skews the classes' shares all along its route.
    """
    if len(engine.problem.classes) < 2:
        return False
    differing, found = _differing_links(engine), False
    for block in engine.blocks:
        paths = block.paths
        if (crosses := (sums(paths, differing) > 0) & (paths.flow > 0)).any():
            cost, least = sums(paths, engine.priced_at[block.trip_class]), block.least[pair_of(paths.pair_start)]
            if (cost <= least * (1 + LEAST_SAVING))[crosses].any():
                return False
            found = True
    return found
