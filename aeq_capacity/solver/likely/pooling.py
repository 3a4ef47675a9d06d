"""Pools the paths of classes that see the same costs, and shares them out again."""

import numpy as np

from ..flows.forest import ROOT, Forest, joined, sapling, step_after
from ..flows.paths import pair_of
from ..jit import Floats, Ints, kernel


@kernel
def _distinct_steps(forest: Forest) -> tuple[Ints, Ints, Ints]:
    """Each step's number once equal beginnings are one, and the `parent` and `link` of those."""
    young, number = sapling(len(forest.link)), np.full(len(forest.link), ROOT, np.uint32)
    for step in range(1, len(number)):
        number[step] = step_after(young, number[forest.parent[step]], forest.link[step])
    return number, young.parent[: young.size[0]].copy(), young.link[: young.size[0]].copy()


def pooled(forests: list[Forest], places: list[Ints], pairs: int) -> Forest:
    """One forest of the paths with flow. `places` gives each forest's pairs their new numbers, or -1 to drop them."""
    whole = joined(forests)
    number, parent, link = _distinct_steps(whole)
    pair = np.concatenate(places)[pair_of(whole.pair_start)]
    kept = (pair >= 0) & (whole.flow > 0)
    keys, path = np.unique(pair[kept] * len(link) + number[whole.last[kept]], return_inverse=True)
    pair, last = np.divmod(keys, len(link))
    pair_start = np.searchsorted(pair, np.arange(pairs + 1)).astype(np.int32)
    flow = np.bincount(path, whole.flow[kept], len(keys)).astype(float)
    return Forest(pair_start, last.astype(np.uint32), flow, parent, link)


def shared_out(forest: Forest, pairs: Ints, share: Floats) -> Forest:
    """This share of each of these pairs, which are in order. The steps are not copied."""
    counts = np.diff(forest.pair_start)
    if len(pairs) == len(counts):
        return forest._replace(flow=forest.flow * np.repeat(share, counts))
    counts = counts[pairs]
    start = np.append(0, np.cumsum(counts)).astype(np.int32)
    path = np.repeat(forest.pair_start[pairs] - start[:-1], counts) + np.arange(start[-1])
    return forest._replace(pair_start=start, last=forest.last[path], flow=forest.flow[path] * np.repeat(share, counts))
