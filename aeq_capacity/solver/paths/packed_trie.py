"""A small copy of a path trie, which a run keeps so that it can go back to its best paths."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints
from .trie import PathTrie, keep_steps, only_paths, trie_builder


class PackedTrie(NamedTuple):
    """The used paths of a trie. Most steps follow the step just before them, so only the others list their parents."""

    pair_start: Ints
    last: Ints
    flow: Floats
    branches: NDArray[np.uint8]  # one bit for each step, which is set if its parent is listed
    parent: Ints
    link: Ints  # in the smallest type that holds the links' numbers

    def unpacked(self) -> PathTrie:
        """Return a trie of these paths, whose flows may be changed without changing this copy."""
        parent = np.arange(-1, len(self.link) - 1)
        parent[np.unpackbits(self.branches, count=len(parent)).view(bool)] = self.parent
        steps = parent.astype(np.uint32), self.link.astype(np.uint32)
        return PathTrie(self.pair_start, self.last, self.flow.copy(), *steps)


def packed(trie: PathTrie) -> PackedTrie:
    """Copy the paths that have flow. An OD pair without trips keeps its first path."""
    kept, builder, number = trie.flow > 0, trie_builder(len(trie.link)), np.zeros(len(trie.link), np.uint32)
    first = trie.pair_start[:-1][np.diff(trie.pair_start) > 0]
    kept[first[~np.logical_or.reduceat(kept, first)]] = True
    steps, used = keep_steps(trie, kept, builder, number), only_paths(trie, kept)
    parent, link = builder.parent[:steps], builder.link[:steps]
    branches = parent + 1 != np.arange(len(parent), dtype=np.uint32)
    narrow = link.astype(np.min_scalar_type(link.max()))
    paths = used.pair_start, number[used.last], used.flow
    return PackedTrie(*paths, np.packbits(branches), parent.compress(branches), narrow)
