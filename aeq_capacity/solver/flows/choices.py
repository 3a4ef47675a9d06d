"""What sweeps work on: the choices between paths, without the links that all of a pair's paths share.

Many pairs face the very same choice, and are moved as one. Links have random keys, so the differences between the
sums over a pair's paths identify its choice, at no cost for the links in common.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..jit import Floats, Ints, in_place, inline, kernel
from .forest import Forest, sums
from .paths import Paths, join, no_paths, path_sums

# Sums of such keys seldom overflow, which would only keep equal choices apart.
KEY_BITS = 56
MIXER = np.uint64(0x9E3779B97F4A7C15)


class Choosers(NamedTuple):
    """The pairs that have several paths. Chooser `i` has those in `path`, from `start[i]`, in the order of `key`."""

    start: Ints
    path: Ints
    signature: Ints


def link_keys(size: int, seed: int) -> Ints:
    return np.random.default_rng(seed).integers(2**KEY_BITS, size=size, dtype=np.uint64)


@inline
def signature_of(key: Ints, path: Ints, first: int, last: int) -> Any:
    signature = np.uint64(last - first)
    for slot in range(first + 1, last):
        signature = (signature + key[path[slot]] - key[path[first]]) * MIXER
        signature ^= signature >> np.uint64(29)
    return signature


@kernel
def choosers_in(forest: Forest, keys: Ints) -> Choosers:
    pair_start, key = forest.pair_start, sums(forest, keys)
    start, path = np.zeros(len(pair_start), np.int32), np.empty(len(key), np.int32)
    signature, count = np.zeros(len(pair_start), np.uint64), 0
    for pair in range(len(pair_start) - 1):
        first, size, at = pair_start[pair], pair_start[pair + 1] - pair_start[pair], start[count]
        if size > 1:
            for rank in range(size):  # an insertion sort
                slot = at + rank
                while slot > at and key[path[slot - 1]] > key[first + rank]:
                    path[slot] = path[slot - 1]
                    slot -= 1
                path[slot] = first + rank
            signature[count] = signature_of(key, path, at, at + size)
            count += 1
            start[count] = at + size
    return Choosers(start[: count + 1].copy(), path[: start[count]].copy(), signature[:count].copy())


@kernel
def number_choices(signature: Ints) -> tuple[Ints, Ints]:
    """Each chooser's choice, numbered as they first appear, and each choice's first chooser."""
    slots = 2
    while slots < 2 * len(signature):
        slots *= 2
    table, mask = np.full(slots, -1, np.int32), np.uint64(slots - 1)
    choice, first, count = np.empty(len(signature), np.int32), np.empty(len(signature), np.int32), 0
    for chooser in range(len(signature)):
        slot = signature[chooser] & mask
        while table[slot] >= 0 and signature[table[slot]] != signature[chooser]:
            slot = (slot + np.uint64(1)) & mask
        if table[slot] < 0:
            table[slot], choice[chooser], first[count] = chooser, count, chooser
            count += 1
        choice[chooser] = choice[table[slot]]
    return choice, first[:count]


@inline
def drop_shared_links(made: Paths, first: int, count: int, users: Ints) -> None:
    """Of the last `count` paths written, whose links' `users` were counted up from `first`."""
    slot = end = made.link_start[first]
    for path in range(first, first + count):
        while slot < made.link_start[path + 1]:
            made.links[np.uint64(end)] = made.links[np.uint64(slot)]
            end += users[made.links[np.uint64(slot)]] != first + count
            slot += 1
        made.link_start[path + 1] = end


@in_place
def _write_choice(forest: Forest, paths: Ints, first: int, made: Paths, users: Ints) -> None:
    """Append these paths from `first` on, back to where they part and without the links that all of them use."""
    _, last, _, parent, link = forest
    fork, end = last[paths[0]], made.link_start[first]
    for path in paths:
        step = last[path]
        while step != fork:
            fork, step = (parent[fork], step) if fork > step else (fork, parent[step])
    for rank, path in enumerate(paths):
        step = last[path]
        while step != fork:
            made.links[np.uint64(end)], end = link[step], end + 1
            users[link[step]] = max(users[link[step]], first) + 1  # counts from `first`, so needs no clearing
            step = parent[step]
        made.link_start[first + rank + 1] = end
    drop_shared_links(made, first, len(paths), users)


@kernel
def starts_of(choosers: Choosers, wanted: Ints) -> Ints:
    pair_start = np.zeros(len(wanted) + 1, np.int64)
    for at, chooser in enumerate(wanted):
        pair_start[at + 1] = pair_start[at] + choosers.start[chooser + 1] - choosers.start[chooser]
    return pair_start


@kernel
def _write_choices(forest: Forest, choosers: Choosers, wanted: Ints, size: int, like: Ints) -> Paths:
    pair_start = starts_of(choosers, wanted)
    link_start, flow = np.zeros(pair_start[-1] + 1, np.int64), np.zeros(pair_start[-1])
    links, users = np.empty(64 * len(flow), like.dtype), np.zeros(size, np.int32)
    for at, chooser in enumerate(wanted):
        paths = choosers.path[choosers.start[chooser] : choosers.start[chooser + 1]]
        end, most = link_start[pair_start[at]], len(paths) * len(forest.link)
        if end + most > len(links):
            more = np.empty(2 * (end + most), like.dtype)
            for slot in range(end):
                more[slot] = links[slot]
            links = more
        _write_choice(forest, paths, pair_start[at], Paths(pair_start, link_start, links, flow), users)
    return Paths(pair_start, link_start, links[: link_start[-1]].copy(), flow)


@in_place
def _gather(flow: Floats, choosers: Choosers, choice: Ints, choices: Paths) -> None:
    for chooser in range(len(choice)):
        offset = choices.pair_start[choice[chooser]] - choosers.start[chooser]
        for slot in range(choosers.start[chooser], choosers.start[chooser + 1]):
            choices.flow[offset + slot] += flow[choosers.path[slot]]


@in_place
def _hand_back(flow: Floats, choosers: Choosers, choice: Ints, choices: Paths, change: Floats) -> None:
    """Each chooser in turn makes as much of the `change` that is left as it can, so that few split their trips."""
    start, path, _ = choosers
    for chooser in range(len(choice)):
        offset, moving = choices.pair_start[choice[chooser]] - start[chooser], 0.0
        for slot in range(start[chooser], start[chooser + 1]):
            if change[offset + slot] < 0:
                taken = min(flow[path[slot]], -change[offset + slot])
                flow[path[slot]] -= taken
                change[offset + slot] += taken
                moving += taken
        if moving > 0:
            fullest = start[chooser]
            for slot in range(start[chooser], start[chooser + 1]):
                given = min(moving, max(change[offset + slot], 0.0))
                flow[path[slot]] += given
                change[offset + slot] -= given
                moving -= given
                if choices.flow[offset + slot] > 0 and (
                    choices.flow[offset + fullest] == 0 or flow[path[slot]] > flow[path[fullest]]
                ):
                    fullest = slot
            flow[path[fullest]] += moving  # rounding


class Part(NamedTuple):
    forest: Forest
    choosers: Choosers
    link_constant: Floats
    keys: Ints  # by link; they differ between parts whose constants do


class Merger:
    """Keeps merged choices in step with the flows of those who face them."""

    def __init__(self, paths: Paths, members: list[tuple[Floats, Choosers, Ints]]) -> None:
        """Each member has the flows of some paths, the choosers among those, and each chooser's choice."""
        self.paths, self._members = paths, members
        for member in members:
            _gather(*member, paths)
        self._handed_back = paths.flow.copy()

    def hand_back(self) -> None:
        """Make the members' flows follow those of `paths`."""
        flow = self.paths.flow
        if not np.array_equal(flow, self._handed_back):
            change = np.where(flow > 0, flow - self._handed_back, -np.inf)
            for member in self._members:
                _hand_back(*member, self.paths, change)
            self._handed_back[:] = flow


class Choices(Merger):
    """`paths` has a "pair" for each distinct choice. By path, `constant` is the cost that no flow changes."""

    def __init__(self, parts: list[Part], size: int, each: Callable[[Any, Any], list[Any]]) -> None:
        """`each` maps a function over items, perhaps in parallel."""
        bounds = np.cumsum([0, *(len(part.choosers.signature) for part in parts)])
        choice, first = number_choices(
            np.concatenate([np.zeros(0, np.uint64), *(part.choosers.signature for part in parts)])
        )
        firsts, like = np.searchsorted(first, bounds), np.zeros(0, np.uint16 if size <= 2**16 else np.uint32)

        def write(index: int) -> tuple[Paths, Floats, Ints]:
            forest, choosers, link_constant, keys = parts[index]
            wanted = first[firsts[index] : firsts[index + 1]] - bounds[index]
            written = _write_choices(forest, choosers, wanted, size, like)
            constant = path_sums(written, link_constant) if link_constant.any() else np.zeros(len(written.flow))
            return written, constant, path_sums(written, keys)

        done = each(write, range(len(parts)))
        self.constant = np.concatenate([np.zeros(0), *(part[1] for part in done)])
        self.key = np.concatenate([np.zeros(0, np.uint64), *(part[2] for part in done)])
        members = zip(parts, np.split(choice, bounds[1:-1]), strict=False)
        paths = join([no_paths(0)._replace(links=like), *(part[0] for part in done)])
        super().__init__(paths, [(part.forest.flow, part.choosers, own) for part, own in members])
