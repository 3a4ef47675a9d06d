"""Equilibrium with spillback: the method for point queues, with two additions that keep junctions from locking.

A cold run first solves for point queues, and then shrinks the storage to its true size in stages. The equilibrium need
not be unique, and that start makes the run repeatable. It also lets drivers leave a junction before it locks.

The local model cannot foresee that a queue will reach its own head round a block. So once queues take up space, a step
that raises the true total cost sharply is undone and shortened. That goes for steps of the flows and of the storage.
"""

import numpy as np

from ...arrays import Floats
from ..loading.loader import PATIENCE
from ..parameters import TUNING
from ..paths.engine import Engine
from ..paths.gap import Gap
from .method import Settings
from .queue_shifts import QueueModel
from .queues import QueueEquilibrium, Snapshot

# A step that locks the junctions is tried at so many lengths.
TRIALS = 3


class SpillbackEquilibrium(QueueEquilibrium):
    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self._trust = self._most_trust = 1.0  # the share of the next step that is tried first, and its bound
        self._stage_gap = TUNING.rough_gap  # the gap at which a stage with too much storage ends
        self._starts: list[Snapshot] = []  # of this stage's last two iterations
        self._cost_before = self.costs.cost.copy()  # the model's link costs before the last shifts

    @property
    def _can_lock(self) -> bool:
        return self.loader.roominess < np.inf

    def resume(self, delay: Floats) -> None:
        super().resume(delay)
        self.loader.use_storage()

    def _shrink_storage(self, total_cost: float) -> None:
        """Begin a new stage, with as little storage as a moderate rise from this total cost allows, and no new lock."""
        first = self.loader.roominess
        while self.loader.is_too_roomy and (cost := self._link_costs()[1]) <= TUNING.stage_cost * total_cost:
            if not self._step_storage(TUNING.setback * cost, is_first=self.loader.roominess == first):
                break
        self._starts, self.stage = [], self.stage + 1

    def _step_storage(self, most_cost: float, is_first: bool) -> bool:
        """Shrink the storage by one step, and return whether the whole step could be made without a lock.

        A stage's first step is shortened if it locks, and its shortest trial stands even then, so that the run moves
        on. Any later step that locks is undone, since drivers can first adapt to what has changed.
        """
        roominess, loading = self.loader.roominess, self.loader.copy_of_state()
        for trial in range(TRIALS if is_first else 1):
            self.loader.go_back_to(loading)
            self._load_with(roominess / min(TUNING.adaptation, roominess) ** 0.5**trial, most_cost)
            if self._link_costs()[1] <= most_cost:
                return trial == 0
        if not is_first:
            self.loader.go_back_to(loading)
            self._load_with(roominess, most_cost)
        return False

    def _load_with(self, roominess: float, most_cost: float) -> None:
        """Load with this multiple of the storage until the flows are roughly settled, since a lock may show late."""
        self.loader.use_storage(min(roominess, TUNING.first_roominess))
        for _ in range(PATIENCE):
            self._load(TUNING.rough_gap)
            if self.loader.error <= TUNING.rough_gap or self._link_costs()[1] > most_cost:
                break

    def _generate_columns(self, last: Gap | None) -> Gap:
        if self._can_lock:
            self.engine.unite()  # A step could not be undone if sectors got new paths in the middle of it.
        return super()._generate_columns(last)

    def _measure(self, last: Gap | None) -> Gap:
        measures = self._generate_columns(last)
        if measures.gap <= max(self._stage_gap, self.settings.gap) and self.loader.is_too_roomy:
            self._shrink_storage(measures.total_cost)
            measures = self._generate_columns(measures)
        return self._confirmed(measures)

    def may_stop(self, measures: Gap) -> bool:
        return not self.loader.is_too_roomy and super().may_stop(measures)

    def improve(self, measures: Gap) -> None:
        if self._can_lock:
            self._starts = [*self._starts[-1:], self._snapshot()]
        super().improve(measures)

    def _shift(self, turns: int, passes: int, model: QueueModel, tolerance: float) -> int:
        self._cost_before = model.cost.copy()
        return super()._shift(turns, passes, model, tolerance)

    def _load_shifts(self, gap: float) -> bool:
        if not self._can_lock:
            return super()._load_shifts(gap)
        if not (share := self._step_without_locking(gap)):
            self._retreat(gap)
        self.costs.shorten(share, self._cost_before)
        return share > 0

    def _step_without_locking(self, gap: float) -> float:
        """Make as much of the shifts as the trust region allows, and load them. Return the share that was made.

        The region grows again after a success. A lock may show only a loading after the step that caused it. Then no
        step is short enough, and this returns 0. It does so too if the region has shrunk until steps are of no use.
        """
        takes, loading = [each.shorter_steps() for each in self.engine.segments], self.loader.copy_of_state()
        most = self._link_costs()[1] * TUNING.stage_cost
        shares = self._trust / 4.0 ** np.arange(TRIALS)
        for share in shares[shares >= self._most_trust / 4.0 ** (TRIALS - 1)]:
            for take in takes:
                take(share)
            self._load(gap)
            if self._link_costs()[1] <= most:
                self._trust = min(share * TUNING.adaptation, self._most_trust)
                return share
            self.loader.go_back_to(loading)
        return 0.0

    def _retreat(self, gap: float) -> None:
        """Go back to where the iteration before this one began, with more storage, and take shorter steps from now on.

        With the same storage, those flows would still be about to lock. With more, drivers can first move away, and
        later stages last until a smaller gap to give them the time.
        """
        self._go_back_to(self._starts[0])
        self.loader.use_storage(self.loader.roominess * TUNING.adaptation)
        self._load(gap)
        self._starts, self.stage = [], self.stage + 1
        self._trust = self._most_trust = self._most_trust / TUNING.adaptation
        self._stage_gap = max(self._stage_gap / TUNING.boost, TUNING.gap_reduction * TUNING.rough_gap)

    def _go_back_to_best(self) -> None:
        """The best paths may be those of a stage with too much storage, but a result has the true storage."""
        super()._go_back_to_best()
        self._shrink_storage(np.inf)
        self.loader.use_storage()
