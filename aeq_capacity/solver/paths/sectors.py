"""Partial pricing: a large problem's origins are divided into sectors, which get their new paths in turn.

If all origins got new paths at the same costs, all would head for the same spare capacity, and most of those paths
would be useless once the first had filled it. So flows settle after each sector's turn, and the next sector sees the
costs that result. This takes far fewer iterations. A small problem has one sector.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ...arrays import Floats
from ..parameters import TUNING
from .segments import AlternativeSegments, Written

Block = TypeVar("Block")


@dataclass
class Sector(Generic[Block]):
    """Some blocks of origins, with the alternative segments that their last screening found."""

    blocks: list[Block]
    segments: AlternativeSegments | None = None  # None if the paths have changed since
    written: Written | None = None  # the last segments, which the next screening copies where it can


class SmoothedCosts:
    """The link costs at which sectors get their new paths, which are a moving average over the recent turns.

    Delays swing from turn to turn. A path that is shortest only at the end of one swing draws flow that must soon move
    back, and then remains as dead weight. The gap is still measured at the true costs.
    """

    def __init__(self) -> None:
        self._costs: list[Floats] = []

    def after(self, costs: list[Floats]) -> list[Floats]:
        """Take in each class's link costs at one more turn, and return the averages."""
        latest = [np.maximum(cost, 0) for cost in costs]
        self._costs = [
            TUNING.memory * before + (1 - TUNING.memory) * now
            for before, now in zip(self._costs or latest, latest, strict=True)
        ]
        return self._costs


def divided(blocks: list[Block], count: int) -> list[Sector[Block]]:
    """Deal the blocks out to `count` sectors, so that each has origins all over the network."""
    return [Sector(blocks[at::count]) for at in range(count)]
