"""What the solver is given. A link here is one direction of a road, and flows are in PCE."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from .jit import Flags, Floats, Ints

# How far above its limit, relatively, a flow may be from rounding alone.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Network:
    """The links that a class may use. Zones are nodes 0 to `zones` - 1; a barred link has `tail == head`."""

    tail: Ints
    head: Ints
    nodes: int
    zones: int
    blocked: bool  # routes may not pass through a zone


class Pairs(NamedTuple):
    """The OD pairs of a few origins of one class: the unit of parallel work."""

    origins: Ints
    lane: Ints  # by pair: its origin's place in `origins`
    destination: Ints
    demand: Floats


@dataclass(frozen=True, eq=False)
class TripClass:
    """One traffic class. Its pairs have positive demand between different zones, sorted by origin, then destination."""

    network: Network
    fixed_cost: Floats
    origin: Ints
    destination: Ints
    demand: Floats

    def in_blocks(self, origins_each: int) -> Iterator[Pairs]:
        bounds = np.searchsorted(self.origin, np.arange(self.network.zones + 1))
        origins = np.flatnonzero(np.diff(bounds))
        for first in range(0, len(origins), origins_each):
            own = origins[first : first + origins_each]
            lane = np.repeat(np.arange(len(own), dtype=np.uint8), bounds[own + 1] - bounds[own])
            rows = slice(bounds[own[0]], bounds[own[-1] + 1])
            yield Pairs(own, lane, self.destination[rows], self.demand[rows])


class Signals(NamedTuple):
    """By link. The uniform delay is `least_delay / (1 - min(flow / saturation_flow, green_share))`."""

    least_delay: Floats  # cycle (1 - green_share)^2 / 2, or 0 where there is no signal
    saturation_flow: Floats
    green_share: Floats


@dataclass(frozen=True, eq=False)
class DelayFunction:
    """The volume-delay function: a kind from `curves.VDF_KINDS`, and its parameters on each link."""

    kind: int
    free_time: Floats
    capacity: Floats
    alpha: Floats
    beta: Floats
    signals: Signals | None = None
    fixed_from: int | None = None  # the links from this one on always take their free time, as turns do


@dataclass(frozen=True, eq=False)
class Problem:
    """An assignment with limits.

    A *constraint* is a link or a group of links. Arrays over constraints list the links first.
    """

    classes: tuple[TripClass, ...]
    vdf: DelayFunction
    preload: Floats
    limit: Floats  # by constraint; infinite where there is none
    groups: csr_array  # groups by links: the weights
    interactions: csr_array | None = None  # links by links: the share of each other flow that a VDF sees
    max_delay: float = np.inf  # a constraint whose delay reaches this may overflow
    max_cost: float = np.inf  # a pair sheds trips rather than pay more than this
    period: float = np.inf  # if finite, what a limit cannot pass in this time is left in a queue

    @property
    def links(self) -> int:
        return len(self.preload)

    @property
    def always_fits(self) -> bool:
        """Whether an overflow policy takes up whatever the limits cannot."""
        return bool(np.isfinite(min(self.max_delay, self.max_cost, self.period)))

    def usage(self, flow: Floats) -> Floats:
        """What these link flows put on each constraint."""
        return np.concatenate([flow, self.groups @ flow])

    def members(self, constraints: Ints) -> csr_array:
        """These constraints by links: how much each link counts in each."""
        return vstack([eye_array(self.links, format="csr"), self.groups], "csr")[constraints]

    def link_delay(self, delay: Floats) -> Floats:
        """Each link's own delay plus its share of its groups' delays."""
        if not self.groups.shape[0]:
            return delay
        return delay[: self.links] + self.groups.T @ delay[self.links :]

    def saturation(self, usage: Floats) -> Floats:
        """Usage over limit. An unused constraint has 0, even when its limit is 0."""
        with np.errstate(divide="ignore"):
            return np.divide(usage, self.limit, out=np.zeros_like(usage), where=usage > 0)

    @cached_property
    def room(self) -> Floats:
        """What the preload leaves of each limit. Negative where the preload alone breaks it."""
        room = self.limit - self.usage(self.preload)
        return np.where(np.abs(room) < ROUNDING / 2 * self.limit, 0.0, room)

    @cached_property
    def closed(self) -> Flags:
        """Constraints with no room for assigned traffic."""
        return self.room <= 0

    @cached_property
    def limited(self) -> Ints:
        """The constraints that need a penalty: those with a limit and some room."""
        return np.flatnonzero(np.isfinite(self.limit) & ~self.closed)
