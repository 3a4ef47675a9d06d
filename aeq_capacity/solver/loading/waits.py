"""The mean wait in a link's queue."""

import numpy as np

from ...arrays import Floats
from ..jit import inline, kernel


@inline
def mean_wait(backlog: float, growth: float, first: float, last: float) -> tuple[float, float, float]:
    """Return the mean of `max(0, backlog + growth s)` for s from `first` to `last`, and its slopes by both ends' waits.

    All are in periods. `backlog` is the wait at the start, and `growth` is the inflow over the capacity, less 1.
    """
    early, late = backlog + growth * first, backlog + growth * last
    waiting = 1.0 if late >= 0 else max(early, 0.0) / (early - late) if early > late else 0.0
    by_late = waiting * waiting / 2
    return (waiting - by_late) * early + by_late * late, waiting - by_late, by_late


@kernel
def mean_waits(backlog: Floats, growth: Floats, first: Floats, last: Floats) -> Floats:
    """`mean_wait` for many links."""
    waits = np.empty(len(backlog))
    for link in range(len(waits)):
        waits[link] = mean_wait(backlog[link], growth[link], first[link], last[link])[0]
    return waits
