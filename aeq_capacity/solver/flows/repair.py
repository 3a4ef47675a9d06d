"""Clears the last small overruns, which penalties only approach."""

import numpy as np

from ..curves import CURVE, LAGRANGIAN
from ..jit import Ints, Records
from .engine import RESTING_SWEEPS, Engine

# Overruns are cleared to here, well inside the rounding that a result is allowed.
CLEARED = 1e-11
# Steps this much longer than Newton's end just under a limit, rather than creep up on it.
BOOST = 1.5
# The repair gives up when this many sweeps gain under a third: the paths that it needs are not known yet.
PATIENCE = 4 * RESTING_SWEEPS
MOST_SWEEPS = 400
MARGINS = (3e-3, np.inf)


def excess_curves(size: int, held: Ints, limit: np.ndarray) -> Records:
    """Curves on which the only cost is a held constraint's excess, relative to its limit."""
    curves = np.zeros(size, CURVE)
    curves["penalty"][held], curves["limit"][held] = LAGRANGIAN, limit[held]
    curves["stiffness"], curves["max_delay"] = 1, np.inf
    return curves


def repair(engine: Engine, held: Ints, trip_cost: float) -> None:
    """Move the excess on the `held` constraints to other known paths, trying the nearly level ones first.

    So little flow moves that the gap barely changes, and the next pricing measures it anyway.
    """
    limit, extra_cost = engine.problem.limit, engine.extra_costs()
    curves, used = excess_curves(engine.size, held, limit), engine.choices.flow > 0
    engine.touch(curves)
    for margin in MARGINS:
        barred, worst = np.where(used | (extra_cost <= margin * trip_cost), 0.0, np.inf), []
        engine.wake()
        for count in range(MOST_SWEEPS):
            over = np.maximum(engine.usage[held] / limit[held] - 1, 0)
            worst.append(float(over.max(initial=0) if margin == np.inf else over.sum()))
            patience = PATIENCE if margin == np.inf else RESTING_SWEEPS
            if worst[-1] < CLEARED or (count >= patience and worst[-1] > worst[-patience] * 2 / 3):
                break
            engine.sweep(CLEARED / 100, BOOST, curves, barred)
    engine.wake()
    engine.touch()
