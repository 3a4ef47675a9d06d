"""The inner penalty function: a barrier that shrinks over the iterations, with flows always inside their limits."""

import numpy as np

from ...arrays import Floats
from ...errors import CapacityError
from ..cost_functions import BARRIER
from ..feasibility.certificates import Infeasible
from ..feasibility.reserve_capacity import find_reserve
from ..paths.engine import Engine
from ..paths.gap import Gap
from .method import Method, Settings
from .momentum import follow_drift

# The start is sought at up to this multiple of the demand, so that it lies well inside.
AMPLE = 1.25
# Less reserve than this counts as none.
THINNEST = 1e-6
# The barrier's first contribution to the relative gap, and the factor by which an iteration may shrink it.
FIRST_GAP, SHRINK = 0.1, 0.4
# It shrinks only while it makes up this share of the gap: a steep barrier all but stops flow from moving.
BARRIER_SHARE = 0.6
PASSES_PER_STEP = 8
# The barrier takes most of the target gap, so the routes must come closer than usual.
AIM = 1.2


class NoInteriorError(CapacityError):
    """No flow lies strictly inside every limit, so the barrier method cannot start."""


class InnerPenalty(Method):
    """The barrier is gamma / (1 - saturation). Each constraint adds gamma * limit to the complementarity gap."""

    aim = AIM

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self.weight = np.inf  # the sum of gamma times limit

    def resume(self, delay: Floats) -> None:
        """Ignore the earlier delays, since they belong to flows on their limits, where the barrier is infinite."""

    def begin(self) -> None:
        engine = self.engine
        reserve = find_reserve(
            engine.problem,
            engine.router,
            THINNEST / 2,
            blocks=engine.blocks,
            most=AMPLE,
            enough=lambda low, high: high < 1 + THINNEST or low - 1 > (min(high, AMPLE) - 1) / 2,
        )
        if reserve.certificate.refutes:
            raise Infeasible(reserve.certificate, reserve.blocks)
        engine.reload()
        if (engine.problem.saturation(engine.usage)[engine.problem.limited] >= 1 - THINNEST / 4).any():
            raise NoInteriorError(
                "'ipf' needs a flow strictly inside every limit, and there is none: the demand fills some limits "
                "exactly. feasibility() shows which. Raise those a little, or use set_algorithm('dpf')."
            )

    def improve(self, measures: Gap) -> None:
        engine, limited = self.engine, self.engine.problem.limited
        limit, total = engine.problem.limit[limited], measures.total_cost or engine.demand
        if np.isinf(self.weight):
            self.weight = FIRST_GAP * total
        elif measures.absolute_gap < measures.complementarity_gap * (1 / BARRIER_SHARE - 1):
            self.weight = min(self.weight, max(SHRINK * self.weight, BARRIER_SHARE * self.settings.gap * total))
        gamma = self.weight / limit.sum() if len(limit) else 0.0
        engine.curves["penalty"][limited], engine.curves["gamma"][limited] = BARRIER, gamma
        engine.touch()
        effort, segments = self.effort(measures), engine.hold_segments()
        earlier = segments.flow.copy()
        for _ in effort.steps():
            # Under a steep barrier, later shifts in a pass undo earlier ones, so the gap is measured again.
            if effort.is_done(effort.shift_flows(1, PASSES_PER_STEP) + engine.restricted_gap()):
                break
            shifted = segments.flow.copy()
            follow_drift(engine, segments, earlier)
            earlier = shifted
        engine.settle()
        self.delay[limited] = gamma / (1 - engine.usage[limited] / limit)
