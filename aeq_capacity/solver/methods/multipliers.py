"""The tuned methods: sweeps and updates of the penalties, in turn, on the paths that are known."""

from typing import NamedTuple

import numpy as np

from ..curves import DYNAMIC, LAGRANGIAN, penalty_piece, touch
from ..flows.engine import RESTING_SWEEPS, Engine
from ..flows.measures import Measures
from ..flows.repair import repair
from ..jit import Floats, Ints, Records, kernel
from .method import Effort, Method, Settings

# Stiffness is the penalty's slope per unit of saturation, here in mean trip costs. Stiff penalties find their
# delays quickly but stop pairs from trading places on a link, so it follows whichever of the two lags.
FIRST_STIFFNESS, LEAST_STIFFNESS, MOST_STIFFNESS = 0.1, 0.003, 1.0
STIFFNESS_STEP = 1.5
# For a warm start's first round, whose routes are nearly right already.
WARM_STIFFNESS = 1.0
# It rises when the limits' error is this many times route choice's, and falls below the second multiple.
LIMITS_LAG, ROUTES_LAG = 15.0, 4.0
# A constraint whose residual stays within this ratio for so many updates needs a far higher or lower delay
# before anyone moves. Its own stiffness then grows, and eases once flow responds.
STALL_RATIO, STALL_UPDATES = 0.8, 3
STIFFENING, EASING, MOST_STIFFENING = 4.0, 0.7, 1e6
# Residuals this small are rounding, as on a cut that is exactly full.
NEGLIGIBLE_RESIDUAL = 1e-11
# A gamma may double in a round, plus this many trip costs. The path that would relieve it may not be known yet.
GAMMA_ALLOWANCE = 0.1
# Sweeps stop when all else is this share of the overrun on constraints whose gamma may rise no further.
STUCK_SHARE = 0.1
# Above this route gap the limits' error counts only this much: delays fitted to poor paths swing for many rounds.
ROUGH_GAP, ROUGH_WEIGHT = 0.01, 0.02
# In trip costs. Slack constraints rest here, and updates pass them by.
LEAST_GAMMA = 1e-12
SWEEPS_PER_UPDATE = 2
# Updates that outrun the sweeps can circle for ever. A round that gains little doubles the sweeps, up to this factor.
MOST_PATIENCE = 8
# A round that ends this many times further off than it once was is swinging. Its doubling is never taken back.
SWING = 100.0
# An update follows at least one sweep, so in this many every pair has been screened.
UPDATES_PER_WAKING = RESTING_SWEEPS
# A repair is tried once both errors are within this multiple of what the target allows.
NEARLY_THERE = 4.0
LEAST_AIM = 0.03


class Watch(NamedTuple):
    """By constraint: what the updates remember."""

    delay: Floats
    ceiling: Floats  # on gamma, for this round
    residual: Floats  # saturation - 1, at the last update
    stalls: Ints
    stiffening: Floats
    unit: Floats  # the delay at which its heaviest link's drivers wait one unit of time


@kernel
def _update(
    tangents: Records,
    curves: Records,
    limited: Ints,
    watch: Watch,
    stiffness: float,
    trip_cost: float,
    woken: bool,
    noticeable: float,
) -> tuple[float, float, float]:
    """Set each gamma to its penalty. A stall is believed only once all pairs have been `woken` to respond, and if its
    cost is `noticeable` beside route choice's error: a residual also lingers while pairs slowly trade places.

    Returns what it would cost to clear the overruns, the part of that stuck at a ceiling, and the idle delay.
    """
    delay, ceiling, last, stalls, stiffening, unit = watch
    overrun, stuck, idle, least_gamma = 0.0, 0.0, 0.0, LEAST_GAMMA * trip_cost
    for index in limited:
        tangent, curve = tangents[index], curves[index]
        if delay[index] == 0 and curve.gamma <= least_gamma and tangent.flow < curve.limit:
            continue
        residual = tangent.flow / curve.limit - 1
        # The penalty's straight branch, extended: unlike its hyperbola, this is exactly 0 on a slack link.
        delay[index] = min(max(curve.gamma + curve.stiffness * residual, 0.0), curve.max_delay)
        pending = delay[index] > 0 and (residual < 0 or delay[index] < curve.max_delay)
        clearing = max(residual, 0.0) * curve.limit * (trip_cost * unit[index] + delay[index]) if pending else 0.0
        overrun += clearing
        unused = max(-residual, 0.0) * curve.limit * delay[index]
        idle += unused
        stalled = clearing + unused > noticeable and abs(residual) > NEGLIGIBLE_RESIDUAL
        stalled = stalled and STALL_RATIO < residual / last[index] < 1 / STALL_RATIO
        stalls[index] = stalls[index] + 1 if stalled else 0
        last[index] = residual
        gamma = max(penalty_piece(curve, tangent.flow)[0], least_gamma / 2)
        if gamma > ceiling[index]:
            stuck += clearing
        elif not stalled:
            stiffening[index] = max(stiffening[index] * EASING, 1.0)
        elif woken and stalls[index] >= STALL_UPDATES:
            stiffening[index] = min(stiffening[index] * STIFFENING, MOST_STIFFENING)
        curve.gamma, curve.stiffness = min(gamma, ceiling[index]), stiffness * stiffening[index] * unit[index]
        touch(tangent, curve)
    return overrun, stuck, idle


class DynamicPenalty(Method):
    """The paper's penalty and its update, with a rho for each link: gamma / (2 stiffness)."""

    penalty = DYNAMIC

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        size, groups = len(self.delay), engine.problem.groups
        unit = np.r_[np.ones(engine.problem.links), 1 / groups.max(axis=1).toarray()]
        self.watch = Watch(self.delay, np.zeros(size), np.zeros(size), np.zeros(size, np.int64), np.ones(size), unit)
        self.stiffness, self.repaired = FIRST_STIFFNESS, False
        self.patience, self.least_patience, self.last_left = 1, 1, np.inf
        engine.curves["penalty"][engine.problem.limited] = self.penalty
        engine.curves["stiffness"] = 1.0  # until a trip's cost is known

    def resume(self, delay: Floats) -> None:
        super().resume(delay)
        self.engine.curves["gamma"][self.engine.problem.limited] = self.delay[self.engine.problem.limited]
        self.stiffness = WARM_STIFFNESS

    def improve(self, measures: Measures) -> None:
        engine, limited, trip_cost = self.engine, self.engine.problem.limited, self.trip_cost(measures)
        stiffness = self.stiffness * trip_cost
        engine.curves["stiffness"][:-1] = stiffness * self.watch.stiffening * self.watch.unit
        self.watch.ceiling[:] = 2 * engine.curves["gamma"][:-1] + GAMMA_ALLOWANCE * trip_cost * self.watch.unit
        engine.touch()
        weight = ROUGH_WEIGHT if measures.share(measures.route_excess) > ROUGH_GAP else 1.0
        effort, binding = self.effort(measures), int(np.count_nonzero(self.delay)) or 1
        for update in effort.steps():
            woken = update % UPDATES_PER_WAKING == 0
            excess = effort.sweep(self.patience, self.patience * SWEEPS_PER_UPDATE)
            overrun, stuck, idle = _update(
                engine.tangents, engine.curves, limited, self.watch, stiffness, trip_cost, woken, excess / binding
            )
            if effort.is_done(excess + weight * (overrun - stuck + idle), STUCK_SHARE * weight * stuck):
                break
        self._retune(effort, measures, overrun + idle, excess, busy=update >= UPDATES_PER_WAKING)

        near = NEARLY_THERE * self.settings.gap * measures.total_cost
        if overrun > 0 and overrun + idle < self.aim * near and measures.route_excess < near:
            repair(engine, limited[self.delay[limited] < engine.problem.max_delay], trip_cost)
            if self.repaired:  # the gap has missed after a repair, so come closer before the next
                self.aim = max(self.aim / 2, LEAST_AIM)
            self.repaired = True
        engine.settle()

    def _retune(self, effort: Effort, measures: Measures, limits_error: float, routes_error: float, busy: bool) -> None:
        self.stiffness = min(self.stiffness, MOST_STIFFNESS)
        if limits_error > LIMITS_LAG * routes_error:
            self.stiffness = min(self.stiffness * STIFFNESS_STEP, MOST_STIFFNESS)
        elif limits_error < ROUTES_LAG * routes_error and busy:
            self.stiffness = max(self.stiffness / STIFFNESS_STEP, LEAST_STIFFNESS)
        if effort.left > SWING * effort.least_left and effort.left > effort.goal:
            self.patience = self.least_patience = min(2 * self.patience, MOST_PATIENCE)
        elif effort.left <= effort.goal or measures.route_excess > effort.left:
            self.patience = max(self.patience // 2, self.least_patience)
        elif effort.left > self.last_left / 2:
            self.patience = min(2 * self.patience, MOST_PATIENCE)
        self.last_left = effort.left


class AugmentedLagrangian(DynamicPenalty):
    """The same updates and tuning, on the penalty max(0, mu + r (x - c))."""

    penalty = LAGRANGIAN
