"""The tuned methods: sweeps and updates of the penalties, in turn, on the paths that are known."""

from typing import NamedTuple

import numpy as np

from .curves import DYNAMIC, LAGRANGIAN, penalty_piece, touch
from .engine import Engine
from .jit import Floats, Ints, Records, kernel
from .measures import Measures
from .method import Method, Settings
from .repair import repair

# Stiffness is the penalty's slope per unit of saturation, here in mean trip costs. Stiff penalties find their
# delays quickly but stop pairs from trading places on a link, so it follows whichever of the two lags.
FIRST_STIFFNESS, LEAST_STIFFNESS, MOST_STIFFNESS = 0.05, 0.003, 0.3
STIFFNESS_STEP = 1.5
# A constraint whose residual stays within this ratio for so many updates needs a far higher or lower delay
# before anyone moves. Its own stiffness then grows by STIFFNESS_STEP an update, and eases once flow responds.
STALL_RATIO, STALL_UPDATES = 0.8, 3
EASING = 0.7
MOST_STIFFENING = 1e6
# Residuals this small are rounding, as on a cut that is exactly full.
NEGLIGIBLE_RESIDUAL = 1e-11
# A gamma may double in a round, plus this many trip costs. The path that would relieve it may not be known yet.
GAMMA_ALLOWANCE = 0.1
# The dynamic penalty cannot recover from a gamma of zero.
LEAST_GAMMA = 1e-12
SWEEPS_PER_UPDATE = 2
# Paths that came to rest are looked at again after this many updates.
UPDATES_PER_WAKING = 4


class Watch(NamedTuple):
    """By constraint: what the updates remember."""

    delay: Floats
    ceiling: Floats  # on gamma, for this round
    residual: Floats  # saturation - 1, at the last update
    stalls: Ints
    stiffening: Floats


@kernel
def _update(
    tangents: Records, curves: Records, limited: Ints, watch: Watch, stiffness: float, trip_cost: float
) -> tuple[float, float]:
    """Set each gamma to its penalty. Returns what it would cost to clear the overruns, and the idle delay."""
    delay, ceiling, last, stalls, stiffening = watch
    overrun, idle = 0.0, 0.0
    for index in limited:
        tangent, curve = tangents[index], curves[index]
        residual = tangent.flow / curve.limit - 1
        # The penalty's straight branch, extended: unlike its hyperbola, this is exactly 0 on a slack link.
        delay[index] = min(max(curve.gamma + curve.stiffness * residual, 0.0), curve.max_delay)
        pending = delay[index] > 0 and (residual < 0 or delay[index] < curve.max_delay)
        if pending and residual > 0:
            overrun += residual * curve.limit * (trip_cost + delay[index])
        elif pending:
            idle -= residual * curve.limit * delay[index]
        stalled = pending and abs(residual) > NEGLIGIBLE_RESIDUAL
        stalled = stalled and STALL_RATIO < residual / last[index] < 1 / STALL_RATIO
        stalls[index] = stalls[index] + 1 if stalled else 0
        last[index] = residual
        gamma = max(penalty_piece(curve, tangent.flow)[0], LEAST_GAMMA * trip_cost)
        if gamma <= ceiling[index]:
            factor = STIFFNESS_STEP if stalls[index] >= STALL_UPDATES else EASING
            stiffening[index] = min(max(stiffening[index] * factor, 1.0), MOST_STIFFENING)
        curve.gamma, curve.stiffness = min(gamma, ceiling[index]), stiffness * stiffening[index]
        touch(tangent, curve)
    return overrun, idle


class DynamicPenalty(Method):
    """The paper's penalty and its update, with a rho for each link: gamma / (2 stiffness)."""

    penalty = DYNAMIC

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        size = len(self.delay)
        self.watch = Watch(self.delay, np.zeros(size), np.zeros(size), np.zeros(size, np.int64), np.ones(size))
        self.stiffness = FIRST_STIFFNESS
        engine.curves["penalty"][engine.problem.limited] = self.penalty
        engine.curves["stiffness"] = 1.0  # until a trip's cost is known

    def resume(self, delay: Floats) -> None:
        super().resume(delay)
        self.engine.curves["gamma"][self.engine.problem.limited] = self.delay[self.engine.problem.limited]
        self.stiffness = MOST_STIFFNESS

    def improve(self, measures: Measures) -> None:
        engine, limited, trip_cost = self.engine, self.engine.problem.limited, self.trip_cost(measures)
        stiffness = self.stiffness * trip_cost
        engine.curves["stiffness"][:-1] = stiffness * self.watch.stiffening
        self.watch.ceiling[:] = 2 * engine.curves["gamma"][:-1] + GAMMA_ALLOWANCE * trip_cost
        engine.touch()
        effort = self.effort(measures)
        for update in effort.steps():
            if update % UPDATES_PER_WAKING == 0:
                engine.wake()
            excess = effort.sweep(SWEEPS_PER_UPDATE)
            overrun, idle = _update(engine.tangents, engine.curves, limited, self.watch, stiffness, trip_cost)
            if effort.is_done(excess + overrun + idle):
                break
        if overrun + idle > 9 * excess:
            self.stiffness = min(self.stiffness * STIFFNESS_STEP, MOST_STIFFNESS)
        elif overrun + idle < excess and update >= UPDATES_PER_WAKING:
            self.stiffness = max(self.stiffness / STIFFNESS_STEP, LEAST_STIFFNESS)

        allowed = self.settings.gap * measures.total_cost
        if overrun > 0 and overrun + idle < allowed and measures.route_excess < 4 * allowed:
            repair(engine, limited[self.delay[limited] < engine.problem.max_delay])


class AugmentedLagrangian(DynamicPenalty):
    """The same updates and tuning, on the penalty max(0, mu + r (x - c))."""

    penalty = LAGRANGIAN
