"""From a solution for pooled classes to a run, with the link flows of each class and core."""

from dataclasses import replace

import numpy as np

from ..model.definition import Model
from ..solver.equilibrium import Solution
from ..solver.flows.engine import Block
from ..solver.jit import Floats
from .alike import Kinds, mingle
from .likely import Likely, RoutedRun
from .trips import blocks_of


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)


def _vehicles(likely: Likely, blocks: list[Block]) -> list[Floats]:
    """By class, links by cores: those that get out, to the accuracy of the routes."""
    model, solution = likely.model, likely.solution
    shares = zip(likely.kinds.kind, likely.overall_shares, strict=True)
    even = [np.outer(solution.class_flow[kind], share) for kind, share in shares]
    if likely.is_uniform:
        return even
    if queues := solution.queues:
        parts = (blocks_of(model, blocks, index) for index in range(len(even)))
        loads = [
            sum((part.passing(queues.share) for part in own), 0 * like) for own, like in zip(parts, even, strict=True)
        ]
    else:
        loads = likely.loads()
    missed = ~np.hstack(loads).any(axis=1, keepdims=True)  # a trace of flow may be below that accuracy
    if likely.split:
        missed &= ~likely.split.loose[:, None]
    return [np.where(missed, trace, load) for trace, load in zip(even, loads, strict=True)]


def routed_run(model: Model, solved_as: Kinds, solution: Solution) -> RoutedRun:
    """Classes that differ only on links that nobody uses turn out to be alike too."""
    total = solution.class_flow.sum(axis=0)
    wider = Kinds.of(solved_as.problem, (total != 0) | model.is_turn)
    kind_flow = [solution.class_flow[wider.members(kind)].sum(axis=0) for kind in range(len(wider.problem.classes))]
    by_kind = replace(solution, class_flow=np.array(kind_flow), blocks=wider.pool(solution.blocks))
    if len(kind_flow) > 1 and all(np.array_equal(each.zones, model.demands[0].zones) for each in model.demands):
        by_kind = replace(by_kind, blocks=mingle(wider.problem, by_kind.blocks, model.cores))
    likely = Likely(model, solved_as.then(wider), by_kind)
    blocks = likely.kinds.share_out(by_kind.blocks)

    # The solver's totals stand, since they hold the limits. The routes only say whose they are.
    loads = [vehicles * demand.pce for vehicles, demand in zip(_vehicles(likely, blocks), model.demands, strict=True)]
    whole = np.hstack(loads).sum(axis=1, keepdims=True)
    if not likely.is_uniform and likely.split:
        total = np.where(likely.split.loose, whole[:, 0], total)
    flows = [_share(load, whole) * total[:, None] for load in loads]
    by_class = replace(solution, class_flow=np.array([flow.sum(axis=1) for flow in flows]), blocks=blocks)
    core_flow = tuple(flow / demand.pce for flow, demand in zip(flows, model.demands, strict=True))
    return RoutedRun(model, by_class, core_flow, likely=likely)
