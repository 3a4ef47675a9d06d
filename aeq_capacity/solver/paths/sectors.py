"""Partial pricing: a large problem's origins are divided into sectors, which get their new paths in turn.

If all origins got new paths at the same costs, all would head for the same spare capacity, and most of those paths
would be useless once the first had filled it. So flows settle after each sector's turn, and the next sector sees the
costs that result. This takes far fewer iterations. A small problem has one sector.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

from .segments import AlternativeSegments, Written

Block = TypeVar("Block")


@dataclass
class Sector(Generic[Block]):
    """Some blocks of origins, with the alternative segments that their last screening found."""

    blocks: list[Block]
    segments: AlternativeSegments | None = None  # None if the paths have changed since
    written: Written | None = None  # the last segments, which the next screening copies where it can


def divided(blocks: list[Block], count: int) -> list[Sector[Block]]:
    """Deal the blocks out to `count` sectors, so that each has origins all over the network."""
    return [Sector(blocks[at::count]) for at in range(count)]
