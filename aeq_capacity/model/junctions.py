"""Splits nodes, so that turns become links of the solver's. They come after the user's own, which keep their numbers.

At a split node each leg has a port of its own, and each permitted turn joins two ports. Trips start and end at a
zone by links to its ports, so no route ever passes through the zone itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..solver.jit import Flags, Floats, Ints
from ..solver.problem import Network
from .legs import Legs, position_in, turn_label


@dataclass(frozen=True, eq=False)
class Junctions:
    """The solver's links from number `first` on. The turns that some table names come first, in order."""

    legs: Legs
    first: int
    turn: Ints  # -1 for a link by which trips start or end
    penalty: Floats  # classes by named turns; infinite for a ban
    allow_uturns: bool
    passable: Flags  # by node of `legs`: whether any class may pass through it

    @property
    def named(self) -> Ints:
        return self.turn[: self.penalty.shape[1]]

    def nodes(self, links: Ints) -> Ints:
        return self.legs.nodes_of(self.turn[links - self.first])

    def link_of(self, nodes: Ints) -> Ints:
        """The links of the named turns with these three nodes, or -1."""
        start, via, end = nodes.T
        place = position_in(self.named, self.legs.turn(self.legs.find(start, via), self.legs.find(via, end)))
        return np.where(place < 0, -1, self.first + place)

    def label(self, link: int) -> str:
        return turn_label(self.nodes(np.array([link]))[0])

    def roads(self, links: Ints) -> tuple[Ints, Ints]:
        """The user's links before and after these turns. One stands for any that are parallel."""
        before, after = self.legs.legs_of(self.turn[links - self.first])
        return self.legs.link[before], self.legs.link[after]


class _Moves(NamedTuple):
    """The ways from port to port."""

    tail: Ints
    head: Ints
    turn: Ints
    permitted: Flags  # classes by moves


def _nodes_to_split(legs: Legs, seeds: Flags, passable: Flags, allow_uturns: bool) -> Flags:
    """A route never returns to a plain node, so it could only make a U-turn beside a split one.

    Barring that one splits the node, and so on along all two-way roads.
    """
    if allow_uturns:
        return seeds & passable
    two_way = legs.find(legs.nodes[legs.head], legs.nodes[legs.tail]) >= 0
    two_way &= passable[legs.tail] & passable[legs.head]
    joined = csr_array((np.ones(two_way.sum()), (legs.tail[two_way], legs.head[two_way])), shape=(len(seeds),) * 2)
    part = connected_components(joined, directed=False)[1]
    return np.isin(part, part[seeds]) & passable


class _Ports:
    """Numbers the ends of all legs, then their starts, and then for each node itself, its source and its sink."""

    def __init__(self, legs: Legs, split: Flags, passable: Flags) -> None:
        self.of_legs, leg = 2 * len(legs), np.arange(len(legs))
        plain, self.source, self.sink = self.of_legs + np.arange(3 * len(split)).reshape(3, -1)
        self.count = self.of_legs + 3 * len(split)
        self.arrival = np.where(split[legs.head], leg, np.where(passable, plain, self.sink)[legs.head])
        self.departure = np.where(split[legs.tail], len(legs) + leg, np.where(passable, plain, self.source)[legs.tail])


def _moves(legs: Legs, ports: _Ports, turns: Ints, permitted: Flags, split_zones: Flags) -> _Moves:
    first, second = legs.legs_of(turns)
    out, back = np.flatnonzero(split_zones[legs.tail]), np.flatnonzero(split_zones[legs.head])
    gates = len(out) + len(back)
    return _Moves(
        np.r_[ports.arrival[first], ports.source[legs.tail[out]], ports.arrival[back]],
        np.r_[ports.departure[second], ports.departure[out], ports.sink[legs.head[back]]],
        np.pad(turns, (0, gates), constant_values=-1),
        np.pad(permitted, ((0, 0), (0, gates)), constant_values=True),
    )


def _merged(ports: _Ports, moves: _Moves, named: int) -> tuple[Ints, Flags]:
    """A plain move that is a port's only one needs no link. Returns what each port becomes, and the moves to keep."""
    live, plain = moves.permitted.any(axis=0), moves.permitted.all(axis=0) & (np.arange(len(moves.turn)) >= named)
    only_out, only_in = (
        plain & (end < ports.of_legs) & (np.bincount(end[live], minlength=ports.count)[end] == 1)
        for end in (moves.tail, moves.head)
    )
    only_in &= ~only_out
    becomes = np.arange(ports.count)
    becomes[moves.tail[only_out]], becomes[moves.head[only_in]] = moves.head[only_out], moves.tail[only_in]
    return becomes, ~(only_out | only_in)


def _network(ends: Ints, usable: Flags, ports: _Ports, zones: Ints) -> Network:
    """`zones` are the class's, as positions among the legs' nodes, or -1."""
    number, joined = np.full(ports.count, -1), np.flatnonzero(zones >= 0)
    number[ports.source[zones[joined]]] = number[ports.sink[zones[joined]]] = joined
    inner = np.unique(ends[:, usable][number[ends[:, usable]] < 0])
    number[inner] = len(zones) + np.arange(len(inner))
    tail, head = np.where(usable, number[ends], 0)
    return Network(tail, head, len(zones) + len(inner), len(zones), True)


def split_nodes(
    legs: Legs, named: Ints, penalty: Floats, allow_uturns: bool, networks: list[Network], centroids: list[Ints]
) -> tuple[Junctions, list[Network]]:
    """Each class's network with its turns. Equal networks are one object, so they share their preparation."""
    is_zone = np.array([np.isin(legs.nodes, ids) for ids in centroids])
    passes = ~(is_zone & np.array([[network.blocked] for network in networks]))
    passable, seeds = passes.any(axis=0), is_zone.any(axis=0) & passes.any(axis=0)
    seeds[legs.head[legs.legs_of(named)[0]]] = True
    split = _nodes_to_split(legs, seeds, passable, allow_uturns)

    others = np.setdiff1d(legs.turns_at(split), named, assume_unique=True)
    turns = np.r_[named, others[allow_uturns | ~legs.is_uturn(others)]]
    permitted = passes[:, legs.head[legs.legs_of(turns)[0]]]
    permitted[:, : len(named)] &= np.isfinite(penalty)
    ports = _Ports(legs, split, passable)
    moves = _moves(legs, ports, turns, permitted, split & is_zone.any(axis=0))
    becomes, kept = _merged(ports, moves, len(named))

    tail = np.r_[ports.departure[legs.of_link], moves.tail[kept]]
    ends = becomes[np.array([tail, np.r_[ports.arrival[legs.of_link], moves.head[kept]]])]
    distinct: dict[tuple[bytes, bytes], Network] = {}
    own = []
    for network, ids, allowed in zip(networks, centroids, moves.permitted, strict=True):
        usable, zones = np.r_[network.tail != network.head, allowed[kept]], position_in(legs.nodes, ids)
        if (key := (usable.tobytes(), zones.tobytes())) not in distinct:
            distinct[key] = _network(ends, usable, ports, zones)
        own.append(distinct[key])
    return Junctions(legs, len(legs.of_link), moves.turn[kept], penalty, allow_uturns, passable), own
