"""Class aggregation of paths: pools the paths of several classes, and divides pooled flows among classes."""

import numpy as np

from ...arrays import Flags, Floats, Ints
from ..jit import kernel
from ..paths.path_list import pair_of
from ..paths.trie import ROOT, PathTrie, joined, only_paths, step_after, sums, trie_builder


@kernel
def _distinct_steps(trie: PathTrie) -> tuple[Ints, Ints, Ints]:
    """Merge steps that end the same sequence of links. Return their new numbers, `parent` and `link`."""
    builder, number = trie_builder(len(trie.link)), np.full(len(trie.link), ROOT, np.uint32)
    for step in range(1, len(number)):
        number[step] = step_after(builder, number[trie.parent[step]], trie.link[step])
    return number, builder.parent[: builder.size[0]].copy(), builder.link[: builder.size[0]].copy()


def merged(whole: PathTrie, pair: Ints, kept: Flags, pairs: int) -> tuple[PathTrie, Ints]:
    """Return a trie of the `kept` paths under the OD pairs `pair`, with equal paths merged, and their new numbers."""
    number, parent, link = _distinct_steps(whole)
    keys, path = np.unique(pair[kept] * len(link) + number[whole.last[kept]], return_inverse=True)
    pair, last = np.divmod(keys, len(link))
    pair_start = np.searchsorted(pair, np.arange(pairs + 1)).astype(np.int32)
    flow = np.bincount(path, whole.flow[kept], len(keys)).astype(float)
    return PathTrie(pair_start, last.astype(np.uint32), flow, parent, link), path


def pooled(tries: list[PathTrie], places: list[Ints], pairs: int) -> PathTrie:
    """Merge the used paths of several tries into one trie.

    Parameters
    ----------
    tries
        The tries to merge.
    places
        For each trie, the new number of each OD pair, or -1 to drop it.
    pairs
        The number of OD pairs in the result.
    """
    whole = joined(tries)
    pair = np.concatenate(places)[pair_of(whole.pair_start)]
    return merged(whole, pair, (pair >= 0) & (whole.flow > 0), pairs)[0]


def _groups(trie: PathTrie, surcharges: Floats) -> Ints:
    """By path: a number that it shares with those of its pair on which each class pays the same surcharge."""
    traits = np.array([*(sums(trie, own) for own in surcharges), pair_of(trie.pair_start)])
    order, group = np.lexsort(traits), np.empty(len(trie.flow), np.int64)
    ranked = traits[:, order]
    group[order] = np.cumsum(np.append(False, (ranked[:, 1:] != ranked[:, :-1]).any(axis=0)))
    return group


def shared_proportionally(
    tries: list[PathTrie], places: list[Ints], owners: list[int], pairs: int, surcharges: Floats
) -> list[PathTrie]:
    """Return each class's paths, with all classes splitting each group of paths in the same proportions.

    A group is the paths of an OD pair that have the same surcharges. No path's or group's total flow changes.

    Parameters
    ----------
    tries, places, pairs
        As in `pooled`.
    owners
        The class of each trie.
    surcharges
        Classes by links: the cost above the lowest of any class, or infinity where a class is barred.
    """
    whole = joined(tries)
    pair = np.concatenate(places)[pair_of(whole.pair_start)]
    owner, flow = np.repeat(owners, [len(trie.flow) for trie in tries])[pair >= 0], whole.flow[pair >= 0]
    pool, path = merged(whole, pair, pair >= 0, pairs)
    group, found = _groups(pool, surcharges), []
    total = np.bincount(group, pool.flow)
    for own in (owner == trip_class for trip_class in range(len(surcharges))):
        share = np.bincount(group[path[own]], flow[own], len(total)) / np.where(total > 0, total, 1)
        own_flow = pool.flow * share[group]
        kept = own_flow > 0
        kept[path[own]] = True  # its empty paths still help a warm start
        found.append(only_paths(pool._replace(flow=own_flow), kept))
    return found


def shared_out(trie: PathTrie, pairs: Ints, share: Floats) -> PathTrie:
    """Return a share of the flows of some OD pairs, in a trie that uses the same steps.

    Parameters
    ----------
    trie
        The pooled paths.
    pairs, share
        The OD pairs to take, in increasing order, and the share of each.
    """
    counts = np.diff(trie.pair_start)
    if len(pairs) == len(counts):
        return trie._replace(flow=trie.flow * np.repeat(share, counts))
    counts = counts[pairs]
    start = np.append(0, np.cumsum(counts)).astype(np.int32)
    path = np.repeat(trie.pair_start[pairs] - start[:-1], counts) + np.arange(start[-1])
    return trie._replace(pair_start=start, last=trie.last[path], flow=trie.flow[path] * np.repeat(share, counts))
