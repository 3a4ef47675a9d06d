"""What the calls that this package adds were given, before it meets a network."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..errors import others, remedy_for, warn
from ..solver.jit import Floats, Ints
from .interactions import InteractionTable
from .legs import Legs, turn_label
from .limits import GroupLimit, LinkLimits
from .links import Links
from .policies import Overflow, Period
from .signals import SignalTable
from .turns import TurnLimits, TurnRestrictions


class Resolved(NamedTuple):
    """A *way* is one of the user's links, or after those, one of the `turns` that some table names."""

    legs: Legs | None
    turns: Ints
    penalty: Floats  # classes by turns; infinite for a ban
    limit: Floats  # by way
    groups: csr_array  # groups by ways
    interactions: csr_array | None  # links by links
    signals: tuple[Ints, Ints] | None  # rows of the signals table, and their ways


@dataclass(frozen=True)
class Additions:
    """What this package adds to AequilibraE's set-up, as the user gave it."""

    limits: LinkLimits | None = None
    groups: tuple[GroupLimit, ...] = ()
    interactions: InteractionTable | None = None
    overflow: Overflow = field(default_factory=Overflow)
    period: Period | None = None
    restrictions: TurnRestrictions | None = None
    turn_limits: TurnLimits | None = None
    signals: SignalTable | None = None

    @property
    def allow_uturns(self) -> bool:
        return bool(self.restrictions and self.restrictions.allow_uturns)

    @property
    def names_turns(self) -> bool:
        tables = [group.members for group in self.groups] + ([self.signals.table] if self.signals else [])
        return bool(self.restrictions or self.turn_limits or any(table.filled("via_node").any() for table in tables))

    def resolve(self, links: Links, read_field: Callable[[str], Floats], modes: Mapping[str, str]) -> Resolved:
        """`modes` has each class's mode, by its name."""
        legs, none = Legs(links) if self.names_turns else None, (np.zeros(0, np.int64), np.zeros(0))
        restricted = self.restrictions.resolve(legs, modes) if self.restrictions and legs else [none for _ in modes]
        limited, turn_limit = self.turn_limits.resolve(legs) if self.turn_limits and legs else none
        members = [group.resolve(links, legs) for group in self.groups]
        signalled = self.signals.resolve(links, legs) if self.signals else None
        named = [*members, *([signalled] if signalled else [])]
        turns = np.unique(np.concatenate([limited, *(own for own, _ in restricted), *(each.turns for each in named)]))

        penalty = np.zeros((len(modes), len(turns)))
        if legs and not self.allow_uturns:
            penalty[:, legs.is_uturn(turns)] = np.inf
        for row, (own, values) in zip(penalty, restricted, strict=True):
            row[np.searchsorted(turns, own)] = values

        limit = np.full(len(links) + len(turns), np.inf)
        if self.limits:
            limit[: len(links)] = self.limits.resolve(links, read_field)
        limit[len(links) + np.searchsorted(turns, limited)] = turn_limit
        ways = [np.r_[each.links, len(links) + np.searchsorted(turns, each.turns)] for each in named]
        signals = None
        if self.signals and signalled:
            signals = signalled.rows, ways.pop()
            np.minimum.at(limit, signals[1], self.signals.limits[signalled.rows])
        weights = [group.weights[each.rows] for group, each in zip(self.groups, members, strict=True)]
        start = np.cumsum([0, *map(len, ways)])
        parts = np.concatenate([none[1], *weights]), np.concatenate([none[0], *ways]), start
        groups = csr_array(parts, shape=(len(ways), len(limit))).sorted_indices()
        groups.eliminate_zeros()
        interactions = self.interactions.resolve(links) if self.interactions else None
        return Resolved(legs, turns, penalty, limit, groups, interactions, signals)

    def warn_of_idle_limits(self, resolved: Resolved) -> None:
        links = len(resolved.limit) - len(resolved.turns)
        if self.limits and np.isinf(resolved.limit[:links]).all():
            warn(f"No link has a limit: '{self.limits.origin}' is empty or infinite throughout. Fill it in.")
        if self.turn_limits and np.isinf(resolved.limit[links:]).all():
            warn(f"No turn has a limit: '{self.turn_limits.table.source}' is empty or infinite throughout. Fill it in.")
        if legs := resolved.legs:
            limit, shut = resolved.limit[links:], np.isinf(resolved.penalty).all(axis=0)
            if len(idle := resolved.turns[legs.is_uturn(resolved.turns) & shut & (limit > 0) & (limit < np.inf)]):
                table = remedy_for("set_turn_restrictions()", "--turn-restrictions")
                warn(
                    f"The U-turn {turn_label(legs.nodes_of(idle)[0])} has a limit, but is barred"
                    f"{others(len(idle), 'U-turn')}. To open it, give it a penalty of 0 or more in {table}."
                )

    def describe(self) -> dict[str, object]:
        turns = {"Turn restrictions": self.restrictions, "Turn limits": self.turn_limits, "Signals": self.signals}
        return {
            "Limits": self.limits.describe() if self.limits else None,
            "Group limits": {group.name: group.limit for group in self.groups},
            "Interactions": len(self.interactions.table.cells) if self.interactions else 0,
            "Overflow": self.overflow.values or self.overflow.policy,
            "Period": asdict(self.period) if self.period else None,
            **{name: given.describe() if given else None for name, given in turns.items()},
        }
