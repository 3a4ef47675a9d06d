"""Equilibrium with residual queues. Sweeps work on a local model of the costs, which each loading lays anew."""

import numpy as np

from ..curves import AKCELIK, LAGRANGIAN, running_times, vdf_curves
from ..flows.engine import Engine
from ..flows.least_delays import least_delays
from ..flows.loading import CONSISTENT, Loader, Queues, passing_flows, waits
from ..flows.measures import Measures
from ..jit import Floats
from .method import Method, Outcome, Settings

POWER = 0.5
SWEEPS = 2
MOST_PASSES = 100
LOAD_WORK = 3
END = 2
BETA = 0.0
STIFF = 3.0
KAPPA = 0.0
MUL = 1.0


class ResidualQueues(Method):
    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self.loader, self.vdf = Loader(engine), vdf_curves(engine.problem.vdf, engine.problem.links)
        self.before = None
        self.stiffness = STIFF
        self.own = engine.problem.limited[engine.problem.limited < engine.problem.links]
        self.soft = False
        self.lag = 0.0

    @property
    def leaving(self) -> Floats:
        return self.loader.entering * self.loader.share + self.engine.problem.preload

    @property
    def wanted(self) -> Floats:
        return np.maximum(self.engine.flow - self.engine.problem.preload, 0)

    def _load(self, accuracy: float, passes: int) -> None:
        problem, loader = self.engine.problem, self.loader
        accuracy *= min(self.trip / problem.period, 1)
        loader.load(accuracy / 10) if passes == 1 else loader.settle(accuracy)
        wait = waits(problem.period, self.wanted, loader.entering, loader.share)
        if not self.soft:
            self.delay[: problem.links] = wait + self.engine.closed_delay[: problem.links]

    def begin(self) -> None:
        e = self.engine
        self.trip = float(self.wanted @ e.problem.vdf.free_time + e.fixed_total()) / e.demand or 1.0
        self.soft = e.problem.period / 2 > self.stiffness * self.trip
        self._load(1e-2, 1), self._load(1e-2, 1)

    def measure(self, last: Measures | None) -> Measures:
        engine, problem = self.engine, self.engine.problem
        running, delay = running_times(problem, self.vdf, self.leaving)[0], problem.link_delay(self.delay)
        total = float(self.wanted @ (running + np.where(np.isinf(delay), 0, delay))) + engine.fixed_total()
        excess = engine.price(engine.route_costs(running + delay), self.pricing_rule(last, total))
        saturation = problem.saturation(problem.usage(self.leaving)).max(initial=0)
        measures = Measures(
            total,
            excess,
            self.lag * self.soft,
            0.0,
            1.0 if self.soft else self.loader.error * (self.loader.error > CONSISTENT),
            saturation,
            np.nan,
        )
        if (
            not self.soft
            and measures.gap <= self.settings.gap
            and not measures.within_limits
            and not getattr(self, "again", 0)
        ):
            self.again = 1
            self._load(CONSISTENT, MOST_PASSES)
            measures = self.measure(measures)
            self.again = 0
        return measures

    def _lay_curves(self, beta) -> None:
        engine, problem, loader = self.engine, self.engine.problem, self.loader
        links = problem.links
        f, q = self.wanted, loader.entering
        now = f, q.copy()
        if self.before is not None and beta:
            f, q = (
                np.maximum(f + beta * (f - self.before[0]), f / 2),
                np.maximum(q + beta * (q - self.before[1]), q / 2),
            )
        self.before = now
        flow = f + problem.preload
        reach = np.divide(q, f, out=np.ones(links), where=(q > 0) & (f > 1e-9 * f.max())).clip(1e-9, 1)
        rho = reach**POWER * MUL
        curves = engine.curves[:links]
        curves["capacity"] = self.vdf["capacity"] / rho
        curves["background"] = (np.minimum(q, problem.room[:links]) + problem.preload) / rho - flow
        if problem.vdf.kind == AKCELIK:
            curves["beta"] = self.vdf["beta"] / rho
        own = self.own
        c, f, q, rho, flow = problem.room[own], f[own], q[own], rho[own], flow[own]
        spare = np.maximum(c - q, 0) / rho
        top = np.maximum(q, c)
        slope = problem.period / 2 * (1 / c - 1 / top + (f + spare) * rho / top**2)
        value = problem.period / 2 * f * (1 / c - 1 / top) - slope * spare
        if self.soft:
            theta = self.stiffness * self.trip / (problem.period / 2)
            self.lag = float(
                (
                    np.abs(np.where(self.delay[own] > 0, value, np.maximum(value, 0)) - self.delay[own])
                    / slope
                    * (self.trip + self.delay[own])
                ).sum()
            )
            value, slope = theta * value + (1 - theta) * self.delay[own], theta * slope
        curves["penalty"][own], curves["limit"][own], curves["stiffness"][own] = LAGRANGIAN, c, slope * c
        curves["gamma"][own] = value + slope * (c - flow)
        engine.touch()

    def improve(self, measures: Measures) -> None:
        engine = self.engine
        self.trip = measures.total_cost / engine.demand or 1.0
        if self.soft:
            if measures.idle_delay > 10 * measures.route_excess or measures.gap < self.settings.gap:
                self.stiffness *= 4
            self.soft = engine.problem.period / 2 > self.stiffness * self.trip
        effort = self.effort(measures)
        accuracy = min(measures.gap, 1e-2)
        first = np.inf
        for step in effort.steps():
            self._lay_curves(min(BETA, step / (step + 2)))
            if step % 4 == 3 or effort.budget <= 0:
                first = engine.standing_excess()
                if effort.is_done(first + self.lag * self.soft):
                    break
            effort.sweep(SWEEPS, SWEEPS)
            if self.soft:
                cu = engine.curves[self.own]
                self.delay[self.own] = np.maximum(
                    cu["gamma"] + cu["stiffness"] * (engine.usage[self.own] / cu["limit"] - 1), 0
                )
            engine.settle()
            self._load(accuracy, 1)
            effort.budget -= LOAD_WORK * sum(len(block.paths.link) for block in engine.blocks)
        self._load(accuracy, 1)
        self.dbg = f"steps {step} left {first / measures.total_cost:.1e} err {self.loader.error:.1e} {self.soft}"

    def outcome(self, measures: Measures) -> Outcome:
        engine, problem, loader = self.engine, self.engine.problem, self.loader
        if self.soft or loader.error > CONSISTENT:
            self.soft = False
            self._load(CONSISTENT, MOST_PASSES)
        class_flow = np.zeros((len(problem.classes), problem.links))
        flows = engine.router.map(lambda block: passing_flows(block.paths, loader.share), engine.blocks)
        for block, flow in zip(engine.blocks, flows, strict=True):
            class_flow[block.trip_class] += flow
        total = class_flow.sum(axis=0)
        class_flow *= np.divide(loader.entering * loader.share, total, out=np.ones(len(total)), where=total > 0)
        time = running_times(problem, self.vdf, self.leaving)[0]
        delay = least_delays(engine, time, self.delay, measures, self.settings.gap, problem.closed)
        wanted = engine.class_flow.sum(axis=0)[: problem.links]
        return Outcome(class_flow, time, delay, Queues(wanted, loader.entering, loader.share, loader.held_by))
