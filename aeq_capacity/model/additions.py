"""What the calls that this package adds were given, before it meets a network."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field

import numpy as np
from scipy.sparse import csr_array, vstack

from ..solver.jit import Floats
from .interactions import InteractionTable
from .limits import GroupLimit, LinkLimits
from .links import Links
from .policies import Overflow, Period


@dataclass(frozen=True)
class Additions:
    """What this package adds to AequilibraE's set-up, as the user gave it."""

    limits: LinkLimits | None = None
    groups: tuple[GroupLimit, ...] = ()
    interactions: InteractionTable | None = None
    overflow: Overflow = field(default_factory=Overflow)
    period: Period | None = None

    def resolve(self, links: Links, read_field: Callable[[str], Floats]) -> tuple[Floats, csr_array, csr_array | None]:
        """The limits by constraint, the groups' weights, and the interactions' weights."""
        limit = np.full(len(links), np.inf)
        if self.limits:
            limit = self.limits.resolve(links, read_field)
        groups = vstack([csr_array((0, len(links))), *(group.resolve(links) for group in self.groups)], "csr")
        interactions = self.interactions.resolve(links) if self.interactions else None
        return np.r_[limit, [group.limit for group in self.groups]], groups, interactions

    def describe(self) -> dict[str, object]:
        return {
            "Limits": self.limits.describe() if self.limits else None,
            "Group limits": {group.name: group.limit for group in self.groups},
            "Interactions": len(self.interactions.table.cells) if self.interactions else 0,
            "Overflow": self.overflow.values or self.overflow.policy,
            "Period": asdict(self.period) if self.period else None,
        }
