"""The trie in which paths are stored."""

import numpy as np

from aeq_capacity.solver.paths.path_list import Paths
from aeq_capacity.solver.paths.trie import list_paths, trie_of, without_unused_paths


def test_a_copy_without_unused_paths_keeps_the_flows_and_one_path_for_each_pair():
    """The first pair uses two of its three paths. The second has no paths yet, and the third has no trips."""
    routes = [[0, 1, 2], [0, 3, 4], [0, 3, 5], [0, 6], [7, 8]]
    link_start, links = np.cumsum([0, *map(len, routes)]), np.concatenate(routes).astype(np.uint32)
    trie = trie_of(Paths(np.array([0, 3, 3, 5]), link_start, links, np.array([30.0, 0, 10, 0, 0])))

    copy = without_unused_paths(trie)
    trie.flow[:] = 0

    listed = list_paths(copy)
    assert [each.tolist() for each in np.split(listed.links, listed.link_start[1:-1])] == [[0, 1, 2], [0, 3, 5], [0, 6]]
    assert (copy.pair_start.tolist(), copy.flow.tolist()) == ([0, 2, 2, 3], [30, 10, 0])
    assert sorted(copy.link[1:]) == [0, 1, 2, 3, 5, 6]
