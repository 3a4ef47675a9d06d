"""Equilibrium with residual queues: flow shifts on a local model of the costs, and a loading that renews it, in turn.

With spillback, a cold run first solves for point queues, and then shrinks the storage to its true size in stages. The
equilibrium need not be unique, and that start makes the run repeatable. It also lets drivers leave a junction before
it locks.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, dot
from ..loading.loader import CONSISTENT, Loader, outflows
from ..parameters import TUNING
from ..paths.engine import Engine
from ..paths.gap import Gap
from ..paths.least_delays import least_delays
from ..paths.trie import PathTrie
from ..proportionality.listing import split_in_proportion
from .method import Method, Outcome, Settings
from .queue_model import LocalCosts
from .queue_shifts import Effect, QueueModel, shift_through_queues

# The trace of flow that stays on a group's member is this share of the target gap, so that it cannot spoil the gap.
TRACE = 0.01
# Routes are split alike at most so often, within so many iterations.
MOST_SPLITS, SPLIT_ITERATIONS = 12, 60
# A step that locks the junctions is tried at so many lengths.
TRIALS = 3


class Snapshot(NamedTuple):
    """The paths and their loading, to which a run can go back."""

    tries: list[PathTrie]
    loading: dict[str, Any]


def _copies(tries: Iterable[PathTrie]) -> list[PathTrie]:
    return [paths._replace(flow=paths.flow.copy()) for paths in tries]


class QueueEquilibrium(Method):
    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self.loader = Loader(engine)
        self.costs, self._steepness = LocalCosts(engine, self.loader), 1.0
        self._effect = Effect(
            np.zeros(engine.size, np.uint32), np.zeros((engine.size, 3)), np.zeros(engine.size, np.uint8)
        )
        self._is_proportional, self._trust, self._most_trust = False, 1.0, 1.0
        self._starts: list[Snapshot] = []  # of this stage's last iterations
        self._best: tuple[float, Snapshot | None] = np.inf, None

    def resume(self, delay: Floats) -> None:
        """The delays follow from the paths, so only those are taken over."""
        self._first_gap = self.settings.gap
        self.loader.use_storage()

    def _load(self, gap: float | None) -> None:
        """Load closely enough for this gap, or with None, until the loading is consistent."""
        problem = self.engine.problem
        if gap is None:
            self.loader.settle(min(CONSISTENT, self.settings.gap / self._steepness))
        else:
            self.loader.load(TUNING.loading_margin * min(gap, 1.0) / self._steepness)
        self.delay[: problem.links] = self.loader.delays(problem.period) + problem.closed_delay[: problem.links]

    def begin(self) -> None:
        """The longer the period is against a trip, the more an error in the flows changes the costs."""
        engine, problem = self.engine, self.engine.problem
        free = dot(engine.flow - problem.preload, problem.vdf.free_time) + engine.fixed_total()
        self._steepness = max(problem.period / (free / engine.demand or 1.0), 1.0)
        engine.divide()
        self._load(1.0)
        if self._first_gap == self.settings.gap:  # A rough loading would hide that a warm start is right already.
            self.loader.settle(self.settings.gap)
        self._load(self._first_gap)

    def _link_costs(self) -> tuple[Floats, float]:
        """Return the true cost of each link, and the total cost of all trips."""
        cost = self.costs.times() + self.engine.problem.link_delay(self.delay)
        return cost, dot(self.loader.demand, np.where(np.isinf(cost), 0, cost)) + self.engine.fixed_total()

    def _shrink_storage(self, total_cost: float) -> None:
        while self.loader.is_too_roomy and self._link_costs()[1] <= TUNING.stage_cost * total_cost:
            self.loader.use_storage(float(np.clip(self.loader.roominess * TUNING.shrinking, 1, TUNING.first_roominess)))
            self._load(1.0)
        self._load(1.0)
        self._best, self._starts, self.stage = (np.inf, None), [], self.stage + 1

    def _generate_columns(self, last: Gap | None) -> Gap:
        engine, problem, (cost, total) = self.engine, self.engine.problem, self._link_costs()
        excess = engine.measure_gap(engine.route_costs(cost), self.column_rule(last, total))
        saturation = float(problem.saturation(problem.usage(self.loader.outflow + problem.preload)).max(initial=0))
        return Gap(total, excess, 0.0, 0.0, 0.0, saturation, np.nan)

    def _measure(self, last: Gap | None) -> Gap:
        measures = self._generate_columns(last)
        if measures.gap <= max(TUNING.rough_gap, self.settings.gap) and self.loader.is_too_roomy:
            self._shrink_storage(measures.total_cost)
            measures = self._generate_columns(measures)
        if self.loader.error > CONSISTENT and measures.meets(self.settings.gap):
            self._load(None)
            measures = self._generate_columns(measures)
        return measures

    def measure(self, last: Gap | None) -> Gap:
        measures = self._measure(last)
        if self.may_stop(measures) and not self._is_proportional and self.engine.steps < TUNING.few_steps:
            self._is_proportional, measures = True, self._made_proportional(measures)
        if measures.gap < self._best[0] and not self.may_stop(measures):
            self._best = measures.gap, self._snapshot()
        return measures

    def _snapshot(self) -> Snapshot:
        return Snapshot(_copies(block.paths for block in self.engine.blocks), self.loader.copy_of_state())

    def _go_back_to(self, snapshot: Snapshot) -> None:
        for block, paths in zip(self.engine.blocks, _copies(snapshot.tries), strict=True):
            block.paths = paths
        self.loader.go_back_to(snapshot.loading)
        self.engine.drop_segments()
        self.engine.reload()

    def _made_proportional(self, measures: Gap) -> Gap:
        """Go from an equilibrium to the one in which all OD pairs split alike, so that the start does not matter.

        To split alike changes whose trips wait in each queue, and so the costs. The two steps therefore alternate until
        a split leaves the gap within its target. If that fails, the first equilibrium stands.
        """
        first, splits, goal = self._snapshot(), 0, np.inf
        for _ in range(SPLIT_ITERATIONS):
            if splits < MOST_SPLITS and (measures.gap <= goal or self.may_stop(measures)):
                splits = splits + 1 if split_in_proportion(self.engine, measures.gap) else MOST_SPLITS
                self._load(None)
                measures = self._measure(measures)
                goal = TUNING.split_reduction * measures.gap
            if self.may_stop(measures):
                return measures
            self.improve(measures)
            measures = self._measure(measures)
        self._go_back_to(first)
        self._load(None)
        return self._measure(measures)

    def may_stop(self, measures: Gap) -> bool:
        return self.loader.error <= CONSISTENT and not self.loader.is_too_roomy and super().may_stop(measures)

    def _shift(self, model: QueueModel, tolerance: float) -> int:
        """Make some passes over the alternative segments, and return their work."""
        work, trace = 0, TRACE * self.settings.gap
        for each in self.engine.segments * TUNING.passes:
            each.reach = self.costs.reach_of(each) if each.reach is None else each.reach
            work += shift_through_queues(each.paths, each.constant, each.reach, model, self._effect, tolerance, trace)
        return work

    def _step_without_locking(self, gap: float) -> float:
        """Make as much of the shifts as the trust region allows, and load them. Return the share that was made.

        The local model cannot foresee that a queue will reach its own head round a block, and lock the junctions. So a
        step that raises the true total cost sharply is undone and shortened. The region grows again after a success.
        A lock may show only a loading later. Then no step is short enough, and this returns 0.
        """
        takes, loading = [each.shorter_steps() for each in self.engine.segments], self.loader.copy_of_state()
        most = self._link_costs()[1] * TUNING.stage_cost
        for share in self._trust / 4.0 ** np.arange(TRIALS):
            for take in takes:
                take(share)
            self._load(gap)
            if self._link_costs()[1] <= most:
                self._trust = min(share * TUNING.adaptation, self._most_trust)
                return share
            self.loader.go_back_to(loading)
        return 0.0

    def _retreat(self, gap: float) -> None:
        """Go back to where the iteration before this one began, and take shorter steps from now on."""
        self._go_back_to(self._starts[0])
        self._load(gap)
        self._starts.pop()
        self._trust = self._most_trust = self._most_trust / 2
        self.costs.shorten(0.0, self.costs.cost)

    def improve(self, measures: Gap) -> None:
        engine, gap, effort = self.engine, max(measures.gap, self.settings.gap), self.effort(measures)
        firmness, problem = min(TUNING.steepest / self._steepness, 1.0), engine.problem
        tolerance, model = effort.tolerance * firmness, self.costs.renew(firmness)
        if self.loader.roominess < np.inf:
            self._starts = [*self._starts[-1:], self._snapshot()]
        for step in effort.steps():
            cost_before, shifted = model.cost.copy(), False
            while engine.refreshed * TUNING.loadings_per_screening < (step + 1) * len(engine.sectors):
                engine.refresh(tolerance, model.cost)
                if shifted := self.loader.roominess == np.inf:
                    effort.budget -= self._shift(model, tolerance)
            if not shifted:
                effort.budget -= self._shift(model, tolerance)
            if self.loader.roominess == np.inf:
                engine.hand_back()
                self._load(gap)
            elif share := self._step_without_locking(gap):
                self.costs.shorten(share, cost_before)
            else:
                return self._retreat(gap)
            effort.budget -= engine.steps + TUNING.iteration_work // 8
            model = self.costs.renew(firmness)
            lag = np.abs(model.links["wait"] - np.where(problem.impassable, 0, self.delay[: problem.links]))
            if not engine.has_sectors_to_price and effort.is_done(
                sum(each.absolute_gap(model.cost) for each in engine.segments) + dot(lag, self.loader.demand)
            ):
                break
        engine.settle()
        engine.usage[:] = engine.problem.usage(self.loader.demand + engine.problem.preload)

    def outcome(self, measures: Gap) -> Outcome:
        """A run that has not converged goes back to the best paths that it found."""
        engine, problem, loader = self.engine, self.engine.problem, self.loader
        if not self.may_stop(measures):
            self._go_back_to(self._best[1] or self._snapshot())
            self._shrink_storage(np.inf)
            loader.use_storage()
            self._load(None)
            measures = self._generate_columns(measures)
        class_flow = np.zeros((len(problem.classes), problem.links))
        flows = engine.map(lambda block: outflows(block.paths, loader.reduction_factor), engine.blocks)
        for block, flow in zip(engine.blocks, flows, strict=True):
            class_flow[block.trip_class] += flow
        # These sums are off by the loading's error, which must not show as a flow above a limit.
        carried = sum(outflows(paths, loader.reduction_factor) for _, paths in loader.carried.paths)
        total, time = class_flow.sum(axis=0) + carried, self.costs.times()
        class_flow *= np.divide(loader.outflow, total, out=np.ones(len(total)), where=total > 0)
        delay = least_delays(engine, time, self.delay, measures, self.settings.gap, problem.closed)
        return Outcome(class_flow, time, delay, loader.link_state(delay))
