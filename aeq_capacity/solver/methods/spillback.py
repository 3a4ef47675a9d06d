"""Equilibrium with spillback: the method for point queues, with exit limits that follow the room further on.

Routes that suit point queues may lock the junctions as soon as queues take up space, and a network that has locked
stays locked. So the exit limits move in small steps, and drivers change their routes in between. The steps shrink when
the gap stalls, unless the drivers are well ahead of the limits. The flow that the limits still misplace counts in the
gap. Once that gap meets its target, the paths are loaded exactly, and only the gap of that loading can end the run.

A cold run starts with point queues, which makes it repeatable although the equilibrium need not be unique.
"""

from dataclasses import replace

from ...arrays import Floats
from ..loading.blocking import BlockingLoader
from ..parameters import TUNING
from ..paths.engine import Engine
from ..paths.gap import Gap, Progress
from .method import Settings
from .queue_shifts import QueueModel
from .queues import QueueEquilibrium


class SpillbackEquilibrium(QueueEquilibrium):
    loader: BlockingLoader
    loader_type = BlockingLoader

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self._is_warm, self._progress = False, Progress(self.patience_rounds)
        self._pace = 0.0  # the share of the way that the exit limits go at each loading
        self._price = engine.problem.period / 2  # the cost that each misplaced PCE adds to the gap
        self._due = settings.gap  # the rough gap at which the next exact loading is due
        self._next_early_try = 0  # the first iteration in which one may be tried before that

    def resume(self, delay: Floats) -> None:
        super().resume(delay)
        self._is_warm = True

    def _load(self, gap: float | None) -> None:
        accuracy = self._accuracy(gap)
        if gap is None:
            self.loader.settle_exactly(accuracy)
        elif self._pace:
            self.loader.advance(accuracy, self._pace)
        else:
            self.loader.load(accuracy)
        self._take_delays()

    def _generate_columns(self, last: Gap | None) -> Gap:
        return replace(super()._generate_columns(last), overflow_gap=self._price * self.loader.misplaced())

    def _measure(self, last: Gap | None) -> Gap:
        """A warm start may be right already, so its paths are loaded exactly whatever their gap seems to be."""
        rough, is_warm_start = self._generate_columns(last), self._is_warm and last is None
        self._due = min(self._due * TUNING.adaptation ** (1 / TUNING.pace_patience), self.settings.gap)
        if self.loader.is_consistent:
            return rough
        if not (is_warm_start or rough.meets(self._due)):
            return self._try_early(rough)
        exact = self._load_exactly(rough)
        if not is_warm_start and not (exact and (exact.meets(self.settings.gap) or not self.loader.has_blocking)):
            # The rough gap promised too much, so the next try waits for a smaller one, or for some iterations.
            self._due, self.aim = rough.gap / TUNING.adaptation, self.aim / TUNING.boost
        return exact or self._generate_columns(rough)

    def _try_early(self, rough: Gap) -> Gap:
        """Load exactly if only the exit limits are still moving, since they can creep. Tries get ever rarer."""
        goal = min(self.settings.gap * rough.total_cost, TUNING.gap_reduction * rough.overflow_gap)
        if not self._pace or rough.absolute_gap > goal or self._iterations < self._next_early_try:
            return rough
        self._next_early_try = 2 * self._iterations
        return self._load_exactly(rough) or self._generate_columns(rough)

    def _load_exactly(self, rough: Gap) -> Gap | None:
        """Load exactly and return the gap. Go back if that fails, or if its blocking leaves a worse gap than before."""
        before = self.loader.copy_of_state()
        self._load(None)
        if self.loader.is_consistent:
            exact = self._generate_columns(rough)
            if exact.gap <= max(rough.gap, self.settings.gap) or not self.loader.has_blocking:
                return exact
        self.loader.go_back_to(before)
        self._settle_at_limits()
        return None

    def _settle_at_limits(self) -> None:
        self.loader.settle(self._accuracy(None))
        self._take_delays()

    def _error_left(self, model: QueueModel) -> float:
        return super()._error_left(model) + (self._price * self.loader.misplaced() if self._pace else 0.0)

    def improve(self, measures: Gap) -> None:
        progress = self._progress
        progress.record(measures)
        if not self._pace:
            is_due = measures.share(measures.absolute_gap) <= max(TUNING.blocking_gap, self.settings.gap)
            self._pace = TUNING.most_pace * (is_due or self._is_warm)
        elif measures.overflow_gap > TUNING.blocking_lag * measures.absolute_gap:
            self._pace = min(self._pace * TUNING.adaptation, TUNING.most_pace)
        elif progress.since_gain and not progress.since_gain % TUNING.pace_patience:
            self._pace = max(self._pace / TUNING.adaptation, TUNING.least_pace)
        super().improve(measures)

    def _go_back_to_best(self) -> None:
        """The best paths may have no stable exact loading, or one that locks. They then keep their exit limits."""
        self._go_back_to(self._best[1] or self._snapshot())
        self._settle_at_limits()
        self._load_exactly(self._generate_columns(None))
