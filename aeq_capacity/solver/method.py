"""What the methods share: their place in a round, and how much work a round gets."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .curves import touch_moved
from .engine import Engine
from .jit import Floats
from .measures import Measures
from .problem import ROUNDING

# Sweeps stop at this share of the last route excess: more would polish a set of paths that is about to change.
ROUND_REDUCTION = 0.1
# Pairs level to within this share of the mean excess per trip are left alone.
LEVEL_ENOUGH = 0.02
# A round's sweeps may read this many times what its pricing did. The allowance grows while pricing finds little.
FIRST_BUDGET, MOST_BUDGET = 3.0, 50.0
# In links read: what the calls of one round, and of one step in it, cost whatever the network's size.
ROUND_OVERHEAD, STEP_OVERHEAD = 150_000, 5_000
MOST_STEPS = 2_000
# A path joins when it saves this multiple of the route gap, and stays, empty, while it loses under that one.
# Forgetting paths too soon makes the delays swing from round to round.
ADD_SHARE, KEEP_SHARE = 0.05, 10.0
# Savings below this are rounding.
LEAST_SAVING = 1e-14


@dataclass(frozen=True)
class Settings:
    gap: float
    max_rounds: int
    rounds_converged: int = 1  # in a row, before stopping


class Effort:
    """One round's sweeps: their goal and their budget. Work is counted in links read, so runs repeat exactly."""

    def __init__(self, engine: Engine, excess: float, budget: float) -> None:
        self.engine, self.budget = engine, budget
        self.goal = ROUND_REDUCTION * excess
        self.tolerance = LEVEL_ENOUGH * excess / engine.demand
        self.left = np.inf

    def steps(self) -> Iterable[int]:
        return range(MOST_STEPS)

    def sweep(self, most: int) -> float:
        """Sweep up to `most` times, and return the route excess that the last one met."""
        for _ in range(most):
            excess, work = self.engine.sweep(self.tolerance)
            self.budget -= work
            if excess < self.goal / 2:
                break
        touch_moved(self.engine.tangents, self.engine.curves)
        self.budget -= STEP_OVERHEAD + 4 * len(self.engine.problem.limited)
        return excess

    def is_done(self, left: float) -> bool:
        self.left = left
        return left <= self.goal or self.budget <= 0


class Method(ABC):
    """A way to hold the limits. Each round prices the paths at `delay`, then calls `improve`."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.engine, self.settings = engine, settings
        self.delay = engine.closed_delay.copy()
        self._budget = FIRST_BUDGET
        self._effort: Effort | None = None

    def resume(self, delay: Floats) -> None:
        """Start from an earlier run's delays."""
        limited = self.engine.problem.limited
        self.delay[limited] = np.minimum(delay[limited], self.engine.problem.max_delay)

    @abstractmethod
    def improve(self, measures: Measures) -> None:
        """Move flow among the known paths, and revise `delay`."""

    def is_converged(self, measures: Measures) -> bool:
        return measures.gap <= self.settings.gap and measures.overrun <= ROUNDING / 2

    def pricing_shares(self, last: Measures | None) -> tuple[float, float]:
        """The `add` and `keep` of the next pricing."""
        route_gap = last.share(last.route_excess) if last else 1e-3
        return max(ADD_SHARE * min(route_gap, 0.1), LEAST_SAVING), min(KEEP_SHARE * route_gap, 0.1)

    def trip_cost(self, measures: Measures) -> float:
        """The scale of all costs, which frees the tuning from the units of time and flow."""
        least = sum(float((block.least * block.pairs.demand).sum()) for block in self.engine.blocks)
        return (min(least, measures.total_cost) or max(least, measures.total_cost)) / self.engine.demand or 1.0

    def effort(self, measures: Measures) -> Effort:
        if self._effort is not None:
            growth = 1.5 if measures.route_excess < 3 * self._effort.left else 1 / 1.5
            self._budget = min(max(self._budget * growth, FIRST_BUDGET), MOST_BUDGET)
        excess = max(measures.route_excess, self.settings.gap * measures.total_cost)
        self._effort = Effort(self.engine, excess, self._budget * (self.engine.pricing_work + ROUND_OVERHEAD))
        return self._effort
