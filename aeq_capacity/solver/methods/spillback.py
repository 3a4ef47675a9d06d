"""Equilibrium with spillback: the method for point queues, with exit limits that follow the room further on.

Routes that suit point queues may lock the junctions as soon as queues take up space, and a network that has locked
stays locked. So the exit limits move in small steps, and drivers change their routes in between. The flow that the
limits still misplace counts in the gap. Once that gap meets its target, the paths are loaded exactly, and only the gap
of that loading can end the run.

A full link is no slower for the traffic that joins it, since the extra queue forms further back, where it delays other
people. Nothing then restrains a small shift that moves the ends of many queues, and the routes may swing for ever. So
if the gap stalls, shifts pay a *storage penalty* for overfilling a link. It is zero once no queue is misplaced, so it
does not change the equilibrium.

Each side street into a full link offers a short cut, until it is blocked in its turn. An iteration that brought new
paths only once would find one such short cut, while the queues spread past many. So while links are blocked, even a
network with few sectors gets new paths as often as one with the most.

A cold run starts with point queues, which makes it repeatable although the equilibrium need not be unique.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ..loading.blocking import BlockingLoader
from ..parameters import TUNING
from ..paths.engine import Engine
from ..paths.gap import Gap, Progress
from .method import Settings
from .queue_model import LocalCosts
from .queue_shifts import QueueModel
from .queues import QueueEquilibrium


class PenalisedCosts(LocalCosts):
    """The local model, in which a shift also pays the storage penalty."""

    loader: BlockingLoader
    penalty = 0.0  # a multiple of the slope of each full link's delay

    def renew(self, firmness: float) -> QueueModel:
        """The penalty joins each link's stiffness. It is zero at the inflow that would just fill the link."""
        model, loader, links = super().renew(firmness), self.loader, self.links
        if self.penalty:
            full, overfill = loader.overfill()
            slope = self.penalty * model.period / 2 * loader.inverse_reach()[full] / loader.outflow[full]
            links["stiffness"][full] += slope
            links["start_inflow"][full] -= overfill * slope / links["stiffness"][full]
        return model


class SpillbackEquilibrium(QueueEquilibrium):
    loader: BlockingLoader
    costs: PenalisedCosts
    loader_type, costs_type = BlockingLoader, PenalisedCosts
    patience_rounds = 150  # Among long queues, the gap rises and falls for many iterations between its new lows.

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self._is_warm, self._progress = False, Progress(self.patience_rounds)
        self._is_blocking = False  # whether the exit limits have begun to move
        # For each iteration since the gap's last new low: the PCE in queues, and whether a ring of links was full.
        self._stall: list[tuple[float, bool]] = []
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
        elif self._is_blocking:
            share = self.costs.penalty / (self.costs.penalty + TUNING.boost)
            self.loader.advance(accuracy, TUNING.foresight + share * (TUNING.most_foresight - TUNING.foresight))
        else:
            self.loader.load(accuracy)
        self.engine.priced_turns = TUNING.sectors if self.loader.has_blocking else 0
        self._take_delays()

    def _generate_columns(self, last: Gap | None) -> Gap:
        return replace(super()._generate_columns(last), overflow_gap=self._price * self.loader.misplaced())

    def _measure(self, last: Gap | None) -> Gap:
        """A warm start may be right already, so its paths are loaded exactly whatever their gap seems to be."""
        rough, is_warm_start = self._generate_columns(last), self._is_warm and last is None
        self._due = min(self._due * TUNING.adaptation ** (1 / TUNING.storage_patience), self.settings.gap)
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
        if not self._is_blocking or rough.absolute_gap > goal or self._iterations < self._next_early_try:
            return rough
        self._next_early_try = 2 * self._iterations
        return self._load_exactly(rough) or self._generate_columns(rough)

    def _load_exactly(self, rough: Gap) -> Gap | None:
        """Load exactly and return the gap. Go back if that fails, or if a change in blocking leaves a worse gap."""
        before, had_blocking = self.loader.copy_of_state(), self.loader.has_blocking
        self._load(None)
        if self.loader.is_consistent:
            exact = self._generate_columns(rough)
            if exact.gap <= max(rough.gap, self.settings.gap) or not (had_blocking or self.loader.has_blocking):
                return exact
        self.loader.go_back_to(before)
        self._settle_at_limits()
        return None

    def _settle_at_limits(self) -> None:
        self.loader.settle(self._accuracy(None))
        self._take_delays()

    def _error_left(self, model: QueueModel) -> float:
        return super()._error_left(model) + (self._price * self.loader.misplaced() if self._is_blocking else 0.0)

    def improve(self, measures: Gap) -> None:
        self._progress.record(measures)
        if self._is_blocking:
            self._adapt_penalty(measures)
        else:
            route_gap = measures.share(measures.absolute_gap)
            self._is_blocking = self._is_warm or route_gap <= max(TUNING.blocking_gap, self.settings.gap)
        super().improve(measures)

    def _adapt_penalty(self, measures: Gap) -> None:
        """Raise the storage penalty while the gap stalls.

        Once the routes are good enough, it rises faster and further. That holds them while the exit limits arrive.
        """
        penalty, since_gain, most = self.costs.penalty, self._progress.since_gain, TUNING.most_storage_penalty
        routes_are_good = measures.share(measures.absolute_gap) <= self.settings.gap
        if routes_are_good:
            penalty = min(penalty * TUNING.adaptation, most * TUNING.boost**2)
        elif penalty > most:
            penalty = max(penalty / TUNING.adaptation, most)
        elif since_gain and not since_gain % TUNING.storage_patience:
            penalty = min(max(penalty * TUNING.adaptation, 1.0), most)

        # A long queue can swing although the routes are nearly right. It needs the foresight of the full penalty.
        self._stall = [*(self._stall if since_gain else []), (self.loader.queued, self.loader.has_full_ring)]
        is_near = TUNING.gap_reduction * measures.gap <= self.settings.gap
        limits_lag = routes_are_good or (is_near and measures.overflow_gap > measures.absolute_gap)
        self.costs.penalty = max(penalty, most) if limits_lag and self._swings_without_rings() else penalty

    def _swings_without_rings(self) -> bool:
        """Whether the queues have both grown and shrunk in this stall. A ring that has filled might be made to lock."""
        queued, has_full_ring = zip(*self._stall, strict=True)
        changes = np.diff(queued)
        return bool((changes > 0).any() and (changes < 0).any()) and not any(has_full_ring)

    def _go_back_to_best(self) -> None:
        """The best paths may have no stable exact loading, or one that locks. They then keep their exit limits."""
        self._go_back_to(self._best[1] or self._snapshot())
        self._settle_at_limits()
        self._load_exactly(self._generate_columns(None))
