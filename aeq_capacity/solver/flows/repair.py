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


def excess_curves(size: int, held: Ints, limit: np.ndarray) -> Records:
    """Curves on which the only cost is a held constraint's excess, relative to its limit."""
    curves = np.zeros(size, CURVE)
    curves["penalty"][held], curves["limit"][held] = LAGRANGIAN, limit[held]
    curves["stiffness"], curves["max_delay"] = 1, np.inf
    return curves


def repair(engine: Engine, held: Ints) -> None:
    """Move the excess on the `held` constraints to other known paths, whatever those cost.

    So little flow moves that the gap barely changes, and the next pricing measures it anyway.
    """
    limit = engine.problem.limit
    curves, free = excess_curves(engine.size, held, limit), np.zeros(len(engine.constant))
    engine.touch(curves)
    engine.wake()
    worst: list[float] = []
    for count in range(MOST_SWEEPS):
        worst.append(float((engine.usage[held] / limit[held]).max(initial=1)) - 1)
        if worst[-1] < CLEARED or (count >= PATIENCE and worst[-1] > worst[-PATIENCE] * 2 / 3):
            break
        engine.sweep(CLEARED / 100, BOOST, curves, free)
    engine.touch()
