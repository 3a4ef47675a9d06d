"""The rounds that every method goes through, and what they leave."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .fit.sentry import Sentry
from .flows.engine import Block, Engine, make_blocks
from .flows.loading import Queues
from .flows.measures import Progress
from .flows.strays import only_strays_differ
from .flows.warm import Start, adopt
from .jit import Floats
from .methods.method import Method, Settings
from .problem import ROUNDING, Problem
from .routing.router import Router

Row = dict[str, float]
# Rounds that a converged run may add, to clear stray trips off the links that would tell its classes apart.
STRAY_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Solution:
    class_flow: Floats  # classes by links
    time: Floats  # running time, by link
    delay: Floats  # by constraint
    blocks: list[Block]
    history: list[Row]
    stopped_by_rule: bool  # the method's own, which for the paper's procedure is not the gap
    converged: bool
    queues: Queues | None = None  # then `class_flow` is what gets out, and links hold all of `delay`
    stalled: bool = False  # more rounds would not have helped


def solve(
    problem: Problem,
    router: Router,
    settings: Settings,
    kind: type[Method],
    options: dict[str, float],
    start: Start | None = None,
    on_round: Callable[[Row], None] = lambda row: None,
) -> Solution:
    """Find the equilibrium. Raises `CannotFit` if there is none. The flows returned are the last ones measured."""
    started = time.perf_counter()
    engine = Engine(problem, router, make_blocks(problem, kind.origins_together))
    method = kind(engine, settings, **options)
    if start:
        adopt(engine, start)
        method.resume(start.delay)
    engine.reload()
    if pathless := [block for block in engine.blocks if not np.diff(block.paths.pair_start).all()]:
        costs = engine.route_costs(engine.times()[0] + problem.link_delay(method.delay))
        engine.price(costs, method.pricing_rule(None, 0.0), pathless)
        engine.reload()
    method.begin()

    history: list[Row] = []
    measures, streak, sentry = None, 0, Sentry(engine)
    progress = Progress(max(kind.patience_rounds, settings.rounds_converged))
    while True:
        last_round = len(history) + 1 >= settings.max_rounds or progress.has_stalled
        sentry.look(method.delay, last_round)
        measures = method.measure(measures)
        if method.may_stop(measures):
            drifted = engine.usage.copy()
            engine.reload()
            if (np.abs(engine.usage - drifted) > ROUNDING / 100 * problem.limit).any():
                measures = method.measure(measures)
        streak = streak + 1 if method.may_stop(measures) else 0
        history.append(
            {
                "iteration": len(history) + 1,
                "time": time.perf_counter() - started,
                "rgap": measures.gap,
                "max_saturation": measures.max_saturation,
                "objective": measures.objective,
                **method.figures,
            }
        )
        on_round(history[-1])
        stalled = progress.has_stalled and not streak
        progress.record(measures)
        spare = streak - settings.rounds_converged
        if last_round or spare >= STRAY_ROUNDS or (spare >= 0 and not only_strays_differ(engine)):
            break
        method.improve(measures)

    if not streak:
        engine.reload()
    class_flow, running, delay, queues = method.outcome(measures)
    converged = streak > 0 and measures.meets(settings.gap)
    return Solution(class_flow, running, delay, engine.blocks, history, streak > 0, converged, queues, stalled)
