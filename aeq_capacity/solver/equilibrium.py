"""The rounds that every method goes through, and what they leave."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .engine import Block, Engine, make_blocks
from .jit import Floats
from .least_delays import least_delays
from .measures import Measures, measure
from .method import Method, Settings
from .problem import ROUNDING, Problem
from .router import Router
from .warm import Start, adopt

Row = dict[str, float]


@dataclass(frozen=True, eq=False)
class Solution:
    class_flow: Floats  # classes by links
    time: Floats  # running time, by link
    delay: Floats  # by constraint
    blocks: list[Block]
    history: list[Row]
    converged: bool


def _price(engine: Engine, method: Method, last: Measures | None) -> Measures:
    problem = engine.problem
    running, integral = engine.times()
    excess = engine.price(engine.route_costs(running + problem.link_delay(method.delay)), method.pricing_rule(last))
    fixed = engine.fixed_total()
    total = max(float(((engine.flow - problem.preload) * running).sum()), 0.0) + fixed
    return measure(problem, engine.usage, method.delay, excess, total, integral + fixed)


def solve(
    problem: Problem,
    router: Router,
    settings: Settings,
    make_method: Callable[[Engine, Settings], Method],
    start: Start | None = None,
    on_round: Callable[[Row], None] = lambda row: None,
) -> Solution:
    """Find the equilibrium. Every pair must have a route. The flows returned are the last ones measured."""
    started = time.perf_counter()
    engine = Engine(problem, router, make_blocks(problem))
    method = make_method(engine, settings)
    if start:
        adopt(engine, start)
        method.resume(start.delay)
    engine.reload()
    if not all(np.diff(block.paths.pair_start).all() for block in engine.blocks):  # some pairs have no path yet
        engine.price(
            engine.route_costs(engine.times()[0] + problem.link_delay(method.delay)), method.pricing_rule(None)
        )
        engine.reload()

    history: list[Row] = []
    measures, streak = None, 0
    while True:
        measures = _price(engine, method, measures)
        if method.is_converged(measures):
            drifted = engine.usage.copy()
            engine.reload()
            if (np.abs(engine.usage - drifted) > ROUNDING / 100 * problem.limit).any():
                measures = _price(engine, method, measures)
        streak = streak + 1 if method.is_converged(measures) else 0
        history.append(
            {
                "iteration": len(history) + 1,
                "time": time.perf_counter() - started,
                "rgap": measures.gap,
                "max_saturation": measures.max_saturation,
                "objective": measures.objective,
            }
        )
        on_round(history[-1])
        if streak >= settings.rounds_converged or len(history) >= settings.max_rounds:
            break
        method.improve(measures)
        engine.settle()

    if not streak:
        engine.reload()
    allowance = min(max(settings.gap - measures.gap, 0), ROUNDING) * measures.total_cost
    delay = least_delays(engine, method.delay, measures.route_excess, allowance)
    class_flow = engine.class_flow[:, : problem.links]
    return Solution(class_flow, engine.times()[0], delay, engine.blocks, history, converged=streak > 0)
