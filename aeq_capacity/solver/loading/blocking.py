"""Loads paths through queues that take up space, either in small steps or exactly.

On fixed routes, a small change of flow can move the tail of a long queue a long way, or lock a junction. So while
routes are still changing, each blocked link is loaded as a point queue with an *exit limit* of its own. At each
loading, that limit moves part of the way to what the full link after it has room for. Until it gets there, that link
holds a little more or less than its storage, and is that much slower or faster. This shows drivers, on the link itself,
what their choice does to the queues behind it.
"""

import numpy as np

from ...arrays import Flags, Floats, Ints
from ..parameters import TUNING
from ..paths.engine import Engine
from .exit_limits import Traffic, lower_to_room
from .loader import Loader, queue_heads

# An exact loading is given up after so many propagations that did not settle. Each runs to its bound, so it is slow.
MOST_UNSETTLED = 5


class BlockingLoader(Loader):
    """A loader whose exit limits can follow the room on the links further on. `load` and `settle` leave them alone."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        assert engine.problem.storage
        self._storage, self._lanes = engine.problem.storage
        self._is_exact = False

    @property
    def is_consistent(self) -> bool:
        return self._is_exact and super().is_consistent

    def _propagate(self, starting: Floats, is_used: Flags, accuracy: float) -> None:
        super()._propagate(starting, is_used, accuracy)
        self._is_exact = False

    def _lowered(self, capacity: Floats, limited_by: Ints, foresight: float) -> tuple[Floats, Ints]:
        """Return copies of these capacities and their causes, lowered to what the next links have room for."""
        capacity, limited_by = capacity.copy(), limited_by.copy()
        traffic = Traffic(self.inflow, self.outflow, self.exit_limit, self.carried.queue, self.blocker, self.share)
        lower_to_room(capacity, limited_by, traffic, self.turns, self._storage, self._lanes, foresight)
        return capacity, limited_by

    def exit_capacity(self) -> tuple[Floats, Ints]:
        own, cause = super().exit_capacity()
        capacity, limited_by = self._lowered(own, cause, 1.0)
        return np.maximum(capacity, self.outflow), np.where(self.outflow < own, limited_by, cause)

    def misplaced(self) -> float:
        """Return the flow that the exit limits let out, or hold back, against the rules of blocking."""
        if self.is_consistent:
            return 0.0
        own, cause = self.own_capacity()
        most, due = np.minimum(own, self.inflow), self._lowered(own, cause, 0.0)[0]
        return float(np.abs(np.minimum(due, most) - np.minimum(self.exit_limit, most)).sum())

    def _set_exit_limits(self, limit: Floats) -> None:
        """A link that nothing reaches has a limit of 0, which would shut out the first trip to choose it."""
        self.exit_limit = np.minimum(np.where(limit > 0, limit, np.inf), self.supply.capacity[: len(limit)])

    def advance(self, accuracy: float, pace: float) -> None:
        """Load to this relative accuracy, with exit limits that have gone the share `pace` of the way."""
        starting, is_used = self._count(accuracy)
        self._propagate(starting, is_used, accuracy)
        links, outflow, before = np.arange(len(starting)), self.outflow, np.minimum(self.exit_limit, self.inflow)
        capacity, limited_by = self._lowered(*self.own_capacity(), TUNING.foresight)
        is_blocked = (limited_by != links) & (limited_by < len(links))
        limit = np.where(is_blocked, capacity, np.inf)
        # A limit with room to spare rises gradually too. If it jumped, so would the limits of the queue behind it.
        start = np.maximum(outflow, np.minimum(self.exit_limit, limit))
        moves = np.flatnonzero((start < np.inf) & (outflow > 0))
        most = TUNING.most_blocking * start[moves]
        limit[moves] = start[moves] + pace * np.clip(limit[moves] - start[moves], -most, most)
        self._set_exit_limits(limit)
        is_lowered = self.exit_limit < self.supply.capacity[: len(links)]
        self.blocker = np.where(is_blocked, limited_by, np.where(is_lowered, self.blocker, links))
        if (np.minimum(self.exit_limit, self.inflow) != before).any():
            self._propagate(starting, is_used, accuracy)
        self._assume(accuracy)

    def settle_exactly(self, accuracy: float) -> None:
        """Find the loading near the last one in which no queue is above its storage, and only full links block.

        A ring of full links may be on the brink of locking, and on fixed routes it could lock a whole city. So the
        search starts a little above the present exit limits, and it gives up if a ring locks all the same.
        """
        if not (self.has_blocking or self.misplaced()):
            self.settle(accuracy)
        if self.has_blocking or self.misplaced():
            queued = self.queued  # It can be 0, since rounding alone can make some flow look misplaced.
            most_queued, headroom = TUNING.setback * queued, TUNING.headroom * self.misplaced() / (queued or np.inf)
            most_unsettled = self.unsettled + MOST_UNSETTLED
            self._set_exit_limits(self.exit_limit * (1 + headroom))
            self.load(accuracy)
            self._block_by_storage()
            self.load(accuracy / 1000)
            self.error = np.inf  # It was that of the loading before.
            self.settle(
                accuracy,
                lambda: self.unsettled >= most_unsettled or (self.queued > most_queued and self._has_full_ring()),
            )
            self._block_by_exit_limits()
        self._is_exact = True

    def _block_by_storage(self) -> None:
        """Have `propagate` do the blocking. It starts from the present queues, since other solutions may exist."""
        turns, flows, storage, lanes = self.turns, self.flows, self._storage, self._lanes
        self.supply = self.supply._replace(storage=storage, lanes=lanes)
        held = np.flatnonzero(self.held_by()[turns.link] == turns.onto)
        before, full = turns.link[held], turns.onto[held]
        flows.per_lane[full], flows.receiving[full] = 0.0, self.outflow[full] + storage[full]
        np.maximum.at(flows.per_lane, full, self.share[held] * self.outflow[before] / lanes[before])
        flows.sending[held] = self.inflow[before]
        self._set_exit_limits(np.full(len(lanes), np.inf))

    def _blockers(self) -> Ints:
        """By link: the full link after it for which `propagate` lets it send least, or else the link itself."""
        turns, flows, lanes = self.turns, self.flows, self._lanes
        into_full = np.flatnonzero((flows.per_lane[turns.onto] < np.inf) & (self.share > 0))
        most = flows.per_lane[turns.onto[into_full]] * lanes[turns.link[into_full]] / self.share[into_full]
        tightest_last, blocker = into_full[np.argsort(-most, kind="stable")], np.arange(len(lanes))
        blocker[turns.link[tightest_last]] = turns.onto[tightest_last]
        return blocker

    def _has_full_ring(self) -> bool:
        """Whether `propagate` has found a ring of links in which each is full and feeds the next."""
        blocker = self._blockers()
        head = queue_heads(blocker)[0]
        return bool((blocker[head] != head).any())

    def _block_by_exit_limits(self) -> None:
        """Turn the blocking that `propagate` found into exit limits, which give the same loading."""
        flows, self.blocker = self.flows, self._blockers()
        self._set_exit_limits(np.where(self.inflow > 0, flows.allowed, np.inf))
        flows.receiving[:] = flows.per_lane[:] = np.inf
        self.supply = self.supply._replace(storage=np.full(len(self.inflow), np.inf))
