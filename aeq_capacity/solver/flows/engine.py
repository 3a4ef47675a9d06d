"""The state that every method works on: path flows, link flows and cost curves."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..curves import TANGENT, running_times, touch_moved, vdf_curves
from ..jit import Floats, Records
from ..problem import Pairs, Problem
from ..routing import hierarchy
from ..routing.hierarchy import Weights
from ..routing.router import BLOCK_ORIGINS, Router
from .choices import Choices, Part, choosers_in, link_keys
from .forest import Forest, bare_forest, link_flows, sums
from .interactions import Interactions
from .paths import Paths, path_sums
from .pricing import PricingRule, Routes, renew
from .shifts import Costs, Membership, scratch_for, sweep
from .shortlist import Shortlist

# A shortlist serves for this many sweeps. If all choices together have so few links, none is needed.
RESTING_SWEEPS, FEW_LINKS = 8, 5_000
# Pricing all choices reads links this much faster than a sweep, and takes another thread for every so many.
SCREENING_SPEED, WORTH_A_THREAD = 3, 300_000
MARGIN = -1.0


@dataclass
class Block:
    """The pairs of a few origins of one class, and their paths."""

    trip_class: int
    first_pair: int  # among the class's pairs
    pairs: Pairs
    paths: Forest
    least: Floats = field(init=False)  # each pair's least cost when last priced

    def __post_init__(self) -> None:
        self.least = np.zeros(len(self.pairs.demand))


def make_blocks(problem: Problem, origins_each: int = BLOCK_ORIGINS) -> list[Block]:
    blocks = []
    for index, trips in enumerate(problem.classes):
        first = 0
        for pairs in trips.in_blocks(origins_each):
            blocks.append(Block(index, first, pairs, bare_forest(len(pairs.lane))))
            first += len(pairs.lane)
    return blocks


class Engine:
    """Holds a flow that carries all demand, and improves it.

    `curves` and `tangents` have a record for each constraint, and a last one for the stand-in link of shed trips.
    A round is `price`, then any number of `sweep`s, then `settle`.
    """

    def __init__(self, problem: Problem, router: Router, blocks: list[Block]) -> None:
        self.problem, self.router, self.blocks = problem, router, blocks
        self.shed_link = len(problem.limit)
        self.size = self.shed_link + 1
        self.curves = vdf_curves(problem.vdf, self.size)
        self.curves["limit"][:-1] = problem.limit
        self.curves["max_delay"] = problem.max_delay
        self.tangents = np.zeros(self.size, TANGENT)
        members = problem.groups.tocsc()
        start = np.pad(members.indptr, (0, self.size - problem.links), "edge").astype(np.int64)
        self.membership = Membership(start, members.indices.astype(np.int64) + problem.links, members.data)
        self.closed_delay = np.where(problem.closed, problem.max_delay, 0.0)
        closure = problem.link_delay(self.closed_delay)
        self._fixed = [self.spread(trips.fixed_cost, 0.0) for trips in problem.classes]
        self.class_constant = [self.spread(trips.fixed_cost + closure, problem.max_cost) for trips in problem.classes]
        self.interactions = None if problem.interactions is None else Interactions(problem.interactions)
        self._scratch = scratch_for(self.size)
        alike = [next(at for at, other in enumerate(self._fixed) if np.array_equal(own, other)) for own in self._fixed]
        self._keys = [link_keys(self.size, seed) for seed in alike]
        self._offer([])
        self.class_flow = np.zeros((len(problem.classes), self.size))
        self.pricing_work = 0
        self.pairs = sum(len(trips.demand) for trips in problem.classes) or 1
        self.demand = sum(float(trips.demand.sum()) for trips in problem.classes) or 1.0

    def spread(self, link_value: Floats, shed_value: float) -> Floats:
        """A link array at the size that paths index."""
        return np.concatenate([link_value, np.zeros(self.shed_link - len(link_value)), [shed_value]])

    @property
    def usage(self) -> Floats:
        """By constraint, preload included."""
        return self.tangents["flow"][:-1]

    @property
    def flow(self) -> Floats:
        return np.maximum(self.usage[: self.problem.links], 0)

    def route_costs(self, link_cost: Floats) -> list[Floats]:
        """Each class's cost on each link: the given one plus its fixed cost."""
        shared = self.spread(link_cost, self.problem.max_cost)
        return [shared + fixed for fixed in self._fixed]

    def times(self) -> tuple[Floats, float]:
        """Running times, and their integral."""
        return running_times(self.problem, self.curves, self.flow)

    def fixed_total(self) -> float:
        return sum(float((flow * fixed).sum()) for flow, fixed in zip(self.class_flow, self._fixed, strict=True))

    def renewed(self, block: Block, cost: Floats, weights: Weights, rule: PricingRule) -> tuple[Forest, float]:
        """A block's paths after pricing at these costs, and its route excess."""
        space, network = self.router.spaces[block.trip_class], self.router.networks[block.trip_class]
        trees = hierarchy.search(space, weights, block.pairs.origins, block.pairs.destination)
        routes = Routes(space, weights, trees, network.tail, network.head, network.nodes, self.shed_link, cost[-1])
        return renew(block.pairs, block.paths, sums(block.paths, cost), block.least, routes, rule)

    def part(self, trip_class: int, paths: Forest) -> Part:
        return Part(
            paths, choosers_in(paths, self._keys[trip_class]), self.class_constant[trip_class], self._keys[trip_class]
        )

    def weigh(self, costs: list[Floats]) -> list[Weights]:
        links = self.problem.links
        return self.router.map(lambda index: self.router.weigh_routes(index, costs[index][:links]), range(len(costs)))

    def price(self, costs: list[Floats], rule: PricingRule) -> float:
        """Build all trees at these costs, renew the paths, and return the route excess."""
        weights = self.weigh(costs)

        def work(block: Block) -> tuple[float, Part]:
            index = block.trip_class
            block.paths, excess = self.renewed(block, costs[index], weights[index], rule)
            return excess, self.part(index, block.paths)

        self._offer([])  # frees the old arrays before the new ones are made
        done = self.router.map(work, self.blocks)
        self._offer([part for _, part in done])
        self.pricing_work = 2 * len(self.choices.links) + sum(
            4 * len(block.paths.link) + len(block.pairs.origins) * len(self.router.spaces[block.trip_class].upper) // 4
            for block in self.blocks
        )
        return sum(excess for excess, _ in done)

    def _offer(self, parts: list[Part]) -> None:
        self._shortlist: Shortlist | None = None
        self._choices = Choices(parts, self.size, self.router.map)
        self.constant = self.fixed_constant = self._choices.constant
        self._sweeps = 0

    @property
    def choices(self) -> Paths:
        """Call `wake` after changing their flows."""
        if self._shortlist:
            self._shortlist.hand_back()
        return self._choices.paths

    def wake(self) -> None:
        """Have the next sweep visit every choice."""
        if self._shortlist:
            self._shortlist.hand_back()
        self._shortlist, self._sweeps = None, 0

    def sweep(
        self, tolerance: float, boost: float = 1.0, curves: Records | None = None, constant: Floats | None = None
    ) -> tuple[float, int]:
        """One sweep, on the engine's own curves and constant path costs unless others are given.

        Returns the route excess that it met among the known paths, and the work done.
        """
        costs = Costs(self.tangents, self.curves if curves is None else curves, self.membership)
        paths, constant, screening = self._choices.paths, self.constant if constant is None else constant, 0
        if len(paths.links) > FEW_LINKS and self._sweeps:
            if self._shortlist is None or self._sweeps % RESTING_SWEEPS == 0:
                self._shortlist = Shortlist(self._choices, self._path_costs(constant), MARGIN * tolerance, self.size)
                screening = len(paths.links) // SCREENING_SPEED + 2 * len(self._shortlist.paths.links)
            paths, constant = self._shortlist.paths, constant[self._shortlist.source]
        self._sweeps += 1
        excess, work = sweep(paths, constant, costs, self._scratch, tolerance, boost)
        return excess, work + screening

    def _path_costs(self, constant: Floats) -> Floats:
        choices, cost = self.choices, self._link_cost()
        count = min(2 * self.router.cores, 1 + len(choices.links) // WORTH_A_THREAD)
        parts = (
            choices._replace(link_start=choices.link_start[first : last + 1], flow=choices.flow[first:last])
            for first, last in pairwise(len(choices.flow) * part // count for part in range(count + 1))
        )
        return np.concatenate(self.router.map(lambda part: path_sums(part, cost), parts)) + constant

    def _link_cost(self) -> Floats:
        cost = self.tangents["cost"]
        return self.spread(self.problem.link_delay(cost[:-1]), cost[-1])

    def extra_costs(self) -> Floats:
        """By path of `choices`: its cost above the cheapest of its choice."""
        cost, starts = self._path_costs(self.constant), self.choices.pair_start
        return cost - np.repeat(np.minimum.reduceat(cost, starts[:-1]), np.diff(starts))

    def standing_excess(self) -> float:
        """The route excess among the known paths, with all flows held still."""
        return float((self.extra_costs() * self.choices.flow).sum())

    def touch(self, curves: Records | None = None) -> None:
        """Lay every tangent anew, after the curves have changed."""
        self.tangents["anchor"] = np.nan
        touch_moved(self.tangents, self.curves if curves is None else curves)

    def follow_interactions(self) -> float:
        """Let each VDF see the other links' flows. Returns the route excess that any lag may hide."""
        return self.interactions.follow(self.curves, self.tangents, self.flow) if self.interactions else 0.0

    def settle(self) -> None:
        """Hand the sweeps' flows back to the blocks."""
        if self._shortlist:
            self._shortlist.hand_back()
        self._choices.hand_back()
        if any(fixed.any() for fixed in self._fixed):  # `fixed_total` needs each class's flow
            self.reload()

    def reload(self) -> None:
        """Add up link flows from the paths, free of the rounding that shifts accumulate."""
        self.class_flow[:] = 0
        loads = self.router.map(lambda block: link_flows(block.paths, self.size), self.blocks)
        for block, flow in zip(self.blocks, loads, strict=True):
            self.class_flow[block.trip_class] += flow
        total = self.class_flow.sum(axis=0)
        self.usage[:] = self.problem.usage(total[: self.problem.links] + self.problem.preload)
        self.tangents["flow"][-1] = total[-1]
        self.touch()
