"""Pools the paths on which classes see the same costs, and shares them out again."""

import numpy as np

from ..flows.forest import ROOT, Forest, joined, sapling, step_after, sums
from ..flows.paths import pair_of
from ..jit import Flags, Floats, Ints, kernel


@kernel
def _distinct_steps(forest: Forest) -> tuple[Ints, Ints, Ints]:
    """Each step's number once equal beginnings are one, and the `parent` and `link` of those."""
    young, number = sapling(len(forest.link)), np.full(len(forest.link), ROOT, np.uint32)
    for step in range(1, len(number)):
        number[step] = step_after(young, number[forest.parent[step]], forest.link[step])
    return number, young.parent[: young.size[0]].copy(), young.link[: young.size[0]].copy()


def _merged(whole: Forest, pair: Ints, kept: Flags, pairs: int) -> tuple[Forest, Ints]:
    """The `kept` paths under these pairs, equal ones as one, and the number that each has there."""
    number, parent, link = _distinct_steps(whole)
    keys, path = np.unique(pair[kept] * len(link) + number[whole.last[kept]], return_inverse=True)
    pair, last = np.divmod(keys, len(link))
    pair_start = np.searchsorted(pair, np.arange(pairs + 1)).astype(np.int32)
    flow = np.bincount(path, whole.flow[kept], len(keys)).astype(float)
    return Forest(pair_start, last.astype(np.uint32), flow, parent, link), path


def pooled(forests: list[Forest], places: list[Ints], pairs: int) -> Forest:
    """One forest of the paths with flow. `places` gives each forest's pairs their new numbers, or -1 to drop them."""
    whole = joined(forests)
    pair = np.concatenate(places)[pair_of(whole.pair_start)]
    return _merged(whole, pair, (pair >= 0) & (whole.flow > 0), pairs)[0]


def _groups(forest: Forest, surcharges: Floats) -> Ints:
    """By path: a number that it shares with those of its pair on which each class pays the same surcharge."""
    traits = np.array([*(sums(forest, own) for own in surcharges), pair_of(forest.pair_start)])
    order, group = np.lexsort(traits), np.empty(len(forest.flow), np.int64)
    ranked = traits[:, order]
    group[order] = np.cumsum(np.append(False, (ranked[:, 1:] != ranked[:, :-1]).any(axis=0)))
    return group


def mingled(
    forests: list[Forest], places: list[Ints], owners: list[int], pairs: int, surcharges: Floats
) -> list[Forest]:
    """By class: its paths, once all classes split each group of paths alike. No path's or group's total changes.

    `owners` has each forest's class. `surcharges` has what each class pays on each link above the least, or infinity.
    """
    whole = joined(forests)
    pair = np.concatenate(places)[pair_of(whole.pair_start)]
    owner, flow = np.repeat(owners, [len(forest.flow) for forest in forests])[pair >= 0], whole.flow[pair >= 0]
    pool, path = _merged(whole, pair, pair >= 0, pairs)
    group, found = _groups(pool, surcharges), []
    total = np.bincount(group, pool.flow)
    for own in (owner == trip_class for trip_class in range(len(surcharges))):
        share = np.bincount(group[path[own]], flow[own], len(total)) / np.where(total > 0, total, 1)
        own_flow = pool.flow * share[group]
        kept = own_flow > 0
        kept[path[own]] = True  # its empty paths still help a warm start
        pair_start = np.append(0, np.cumsum(kept))[pool.pair_start].astype(np.int32)
        found.append(pool._replace(pair_start=pair_start, last=pool.last[kept], flow=own_flow[kept]))
    return found


def shared_out(forest: Forest, pairs: Ints, share: Floats) -> Forest:
    """This share of each of these pairs, which are in order. The steps are not copied."""
    counts = np.diff(forest.pair_start)
    if len(pairs) == len(counts):
        return forest._replace(flow=forest.flow * np.repeat(share, counts))
    counts = counts[pairs]
    start = np.append(0, np.cumsum(counts)).astype(np.int32)
    path = np.repeat(forest.pair_start[pairs] - start[:-1], counts) + np.arange(start[-1])
    return forest._replace(pair_start=start, last=forest.last[path], flow=forest.flow[path] * np.repeat(share, counts))
