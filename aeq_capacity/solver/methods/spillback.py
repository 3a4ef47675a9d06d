"""Equilibrium with spillback: the method for point queues, with a trust region on the loading.

Routes that suit point queues may lock the junctions as soon as queues take up space, and a network that has locked
stays locked. So one loading may turn away only a small share of what a link took in at the loading before. The rest of
its queue stands above its storage for the time being, and counts in the gap. Queues thus spread back over several
loadings, and drivers change their routes in between.

A cold run starts with point queues, which makes it repeatable although the equilibrium need not be unique.
"""

from ...arrays import Floats
from ..loading.loader import CONSISTENT
from ..parameters import TUNING
from ..paths.engine import Engine
from ..paths.gap import Gap
from .method import Settings
from .queues import QueueEquilibrium


class SpillbackEquilibrium(QueueEquilibrium):
    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self.loader.pace = 0.0

    def resume(self, delay: Floats) -> None:
        super().resume(delay)
        self.loader.pace = TUNING.blocking_pace

    def improve(self, measures: Gap) -> None:
        if not self.loader.pace and measures.share(measures.absolute_gap) <= max(
            TUNING.blocking_gap, self.settings.gap
        ):
            self.loader.pace = TUNING.blocking_pace
        super().improve(measures)

    def _go_back_to_best(self) -> None:
        """The best paths may have no stable loading, or one that locks. They then keep the loading that they had."""
        best, self.loader.pace = self._best[1] or self._snapshot(), TUNING.blocking_pace
        self._go_back_to(best)
        self._load(self.settings.gap)
        most_cost = TUNING.setback * self._link_costs()[1]
        self._load(None)
        if self.loader.error > CONSISTENT or self._link_costs()[1] > most_cost:
            self._go_back_to(best)
            self._load(self.settings.gap)
