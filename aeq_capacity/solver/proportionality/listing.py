"""Replaces the solver's paths by all the routes of maximum entropy, listed one by one.

With queues, what reaches a link depends on whose trips use it, so the loading needs every route and not only the
bushes. Their number grows exponentially with the size of the network, which is why only small problems get this step.
"""

from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ..jit import kernel
from ..paths.engine import Block, Engine
from ..paths.path_list import Paths, join, pair_of
from ..paths.trie import PathTrie, list_paths, trie_of
from .aggregation import merged
from .dial import BushGraph, edges_into
from .maximum_entropy import Routes, maximum_entropy_split
from .route_sums import LEAST_SHARE

# A block's routes are listed only if they have at most this many links in all.
MOST_LINKS = 1_000_000


@kernel
def _list_routes(bush: BushGraph, share: Floats, end: Ints) -> Paths:
    """List the routes to each `end` node, with their shares as flows. The list is cut short if it gets too long."""
    pair_start, link_start, links = np.zeros(len(end) + 1, np.int64), np.zeros(MOST_LINKS + 1, np.int64), 0
    listed, flow, count = np.empty(MOST_LINKS, np.uint32), np.empty(MOST_LINKS), 0
    trail = np.empty(len(bush.link), np.uint32)
    stack: list[tuple[Any, int, float]] = [(0, 0, 1.0)]  # each is an edge, its depth and its share
    node: Any
    for pair in range(len(end)):
        node, depth, portion = np.int64(end[pair]), 0, 1.0
        while True:
            for edge in edges_into(bush, node):
                if portion * share[edge] > LEAST_SHARE:
                    stack.append((np.int64(edge), depth, portion * share[edge]))
            if bush.first[node] == bush.first[node + 1]:
                if links + depth > MOST_LINKS:
                    return Paths(pair_start[:1], link_start[:1], listed[:0], flow[:0])
                for step in range(depth):
                    listed[links + step] = trail[depth - 1 - step]
                links, flow[count], link_start[count + 1], count = links + depth, portion, links + depth, count + 1
            if len(stack) == 1:
                break
            last, depth, portion = stack.pop()
            trail[depth], node, depth = bush.link[last], np.int64(bush.tail[last]), depth + 1
        pair_start[pair + 1] = count
    return Paths(pair_start, link_start[: count + 1], listed[:links], flow[:count])


def _with_routes(block: Block, routes: Routes, kept_flow: Floats, share: float) -> PathTrie | None:
    """Add this share of the routes to the block's paths, which keep `kept_flow`. Return None if there are too many."""
    listed, demand = _list_routes(routes.bush, routes.share, routes.end), share * block.pairs.demand
    if len(listed.pair_start) <= len(routes.end):
        return None
    own = pair_of(listed.pair_start)
    flow = listed.flow * (routes.portion * demand[routes.pair] / np.bincount(own, listed.flow, len(routes.end)))[own]
    trie = trie_of(join([list_paths(block.paths._replace(flow=kept_flow)), listed._replace(flow=flow)]))
    pair = np.r_[pair_of(block.paths.pair_start), routes.pair[own]]
    return merged(trie, pair, np.ones(len(pair), bool), len(demand))[0]


def split_in_proportion(engine: Engine, gap: float, share: float) -> bool:
    """Make all OD pairs split alike between the same alternatives, with no change in any link's demand.

    The costs are those of the last column generation, and `gap` sets how nearly routes must tie. Only this `share`
    of the change is made. Return whether the paths were replaced.
    """
    links = engine.problem.links
    engine.reload()
    costs, flows = [cost[:links] for cost in engine.last_costs], engine.class_flow[:, :links]
    split = maximum_entropy_split(engine.router, engine.blocks, costs, flows, gap, np.zeros(links, bool))
    tries = []
    for index, block in enumerate(engine.blocks if split.is_accurate else []):
        kept_flow = block.paths.flow * (1 - share * split.block_bushes[index].within)
        if (trie := _with_routes(block, next(split.routes(index, block)), kept_flow, share)) is None:
            return False
        tries.append(trie)
    for block, trie in zip(engine.blocks, tries, strict=False):
        block.paths = trie
    engine.reload()
    return bool(tries)
