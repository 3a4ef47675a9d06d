"""The few choices that are live: split between paths, or about to move. Most sweeps visit only these.

Without their dear empty paths, they are shorter, and many more of them turn out to be the same.
"""

import numpy as np

from ..jit import Floats, Ints, kernel
from .choices import Choices, Choosers, Merger, drop_shared_links, number_choices, signature_of, starts_of
from .paths import Paths


@kernel
def _live(choices: Paths, cost: Floats, key: Ints, margin: float) -> Choosers:
    """Used paths, and the cheapest if it saves over `-margin`."""
    pair_start, _, _, flow = choices
    start, path = np.zeros(len(pair_start), np.int32), np.empty(len(flow), np.int32)
    signature, count = np.empty(len(pair_start), np.uint64), 0
    for pair in range(len(pair_start) - 1):
        dearest, least_empty, end = -np.inf, np.inf, start[count]
        for own in range(pair_start[pair], pair_start[pair + 1]):
            if flow[own] > 0:
                dearest = max(dearest, cost[own])
            else:
                least_empty = min(least_empty, cost[own])
        for own in range(pair_start[pair], pair_start[pair + 1]):
            if flow[own] > 0 or cost[own] == least_empty < dearest + margin:
                path[end], end = own, end + 1
        if end - start[count] > 1:
            signature[count] = signature_of(key, path, start[count], end)
            count += 1
            start[count] = end
    return Choosers(start[: count + 1], path[: start[count]], signature[:count])


@kernel
def _write(choices: Paths, choosers: Choosers, wanted: Ints, size: int) -> tuple[Paths, Ints]:
    """These choosers' paths, and each one's number in `choices`."""
    pair_start, link_start, links = starts_of(choosers, wanted), choices.link_start, choices.links
    source, room = np.empty(pair_start[-1], np.int64), 0
    for at, chooser in enumerate(wanted):
        for path in range(pair_start[at], pair_start[at + 1]):
            source[path] = choosers.path[choosers.start[chooser] + path - pair_start[at]]
            room += link_start[source[path] + 1] - link_start[source[path]]
    made = Paths(pair_start, np.zeros(len(source) + 1, np.int64), np.empty(room, links.dtype), np.zeros(len(source)))
    starts, written, users = made.link_start, made.links, np.zeros(size, np.int32)
    for at in range(len(wanted)):
        first, end = pair_start[at], starts[pair_start[at]]
        for path in range(first, pair_start[at + 1]):
            for slot in range(np.uint64(link_start[source[path]]), np.uint64(link_start[source[path] + 1])):
                written[np.uint64(end)], end = links[slot], end + 1
                users[links[slot]] = max(users[links[slot]], first) + 1
            starts[path + 1] = end
        drop_shared_links(made, first, pair_start[at + 1] - first, users)
    return Paths(pair_start, starts, written[: starts[-1]], made.flow), source


class Shortlist(Merger):
    def __init__(self, choices: Choices, cost: Floats, margin: float, size: int) -> None:
        choosers = _live(choices.paths, cost, choices.key, margin)
        choice, first = number_choices(choosers.signature)
        paths, self.source = _write(choices.paths, choosers, first, size)
        super().__init__(paths, [(choices.paths.flow, choosers, choice)])
