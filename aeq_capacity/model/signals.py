"""Limits for the approaches to signals, from their timings."""

import numpy as np
import pandas as pd

from ..errors import InputError, positive
from ..formats.tables import Table, TableSource, read_table
from ..solver.jit import Floats
from .ends import Ends

TIMINGS = ("saturation_flow", "green", "cycle")
SHORTEST_CYCLE = 20  # seconds; beside a cycle as long, a green below 1 is a share or is in minutes


def _check_units(signals: Table, green: Floats, cycle: Floats) -> None:
    """A header with no unit is taken to be in seconds, if the other has one."""
    green_unit, cycle_unit = (signals.measure(column) or "seconds" for column in ("green", "cycle"))
    is_share_of_whole = green_unit == "a share" and ((cycle == 100) & (green > 1) | (cycle == 1)).all()
    if green_unit != cycle_unit and not is_share_of_whole:
        raise InputError(
            f"The units of '{signals.typed['green']}' and '{signals.typed['cycle']}' in {signals.source} disagree. "
            "Give both in seconds, and correct the headers."
        )
    signals.refuse(green > cycle, "green", "That is longer than the cycle. Give both in the same unit.")
    remedy = "That looks like a share of the cycle. Give both in seconds."
    signals.refuse((green < 1) & (cycle >= SHORTEST_CYCLE), "green", remedy)


def _approaches(signals: Table, ends: Ends | None) -> dict[str, object]:
    """The columns that name each row's link, with the gaps that the user left."""
    if ends is None:
        return {"link_id": signals.ids("link_id"), "direction": signals.directions()}
    columns = dict(zip(ends.columns, (ends.first, ends.second), strict=True))
    if "link_id" in signals:
        columns = {"link_id": signals.ids("link_id", needed=False), **columns}
    gapped = {name: pd.arrays.IntegerArray(ids, ~signals.filled(name)) for name, ids in columns.items()}
    return {**gapped, "direction": pd.arrays.IntegerArray(ends.direction, ~ends.stated)}


def _refuse_repeats(signals: Table, ends: Ends | None) -> None:
    """Two greens in a cycle would pass for one row given twice, and halve the limit."""
    heading = signals.directions()
    links: list[object] = list(signals.ids("link_id", needed=False)) if "link_id" in signals else [-1] * len(heading)
    if ends:
        heading = np.where(ends.stated | (ends.first < 0), heading, np.sign(ends.second - ends.first))
        pairs = map(frozenset, zip(ends.first, ends.second, strict=True))
        links = [pair if link == -1 else link for link, pair in zip(links, pairs, strict=True)]
    seen: dict[tuple[object, int], int] = {}
    for row, link in enumerate(links):
        for side in [heading[row]] if heading[row] else [1, -1]:
            if (earlier := seen.setdefault((link, side), row)) != row:
                raise InputError(
                    f"Row {signals.cells.index[earlier]} and {signals.place(row)} are for the same approach. If it "
                    "has several greens in a cycle, add the greens up in one row. If these are a link's two "
                    "directions, give each its direction."
                )


def signal_limits(table: TableSource, factor: float = 1.0) -> pd.DataFrame:
    """A limits table for signal approaches: `factor * saturation_flow * green / cycle`.

    `table` has `link_id` or two nodes, `saturation_flow`, `green`, `cycle` and perhaps `direction`, with one row an
    approach. Saturation flow is in PCE per assignment period of unbroken green.
    """
    factor = positive(factor, "The factor on the signal limits")
    signals = read_table(table, "signals table", ("link_id", "direction"), TIMINGS)
    signals.require("link_id", *TIMINGS)
    saturation_flow, green, cycle = values = [signals.numbers(column) for column in TIMINGS]
    for column, value in zip(TIMINGS, values, strict=True):
        signals.refuse(~((value > 0) & (value < np.inf)), column, "Give a finite number above zero.")
    _check_units(signals, green, cycle)
    ends = Ends.read(signals)
    columns = _approaches(signals, ends) | {"limit": factor * saturation_flow * green / cycle}
    _refuse_repeats(signals, ends)
    limits = pd.DataFrame(columns, index=signals.cells.index)
    # So that later errors and the saved record still cite it.
    limits.attrs["source"] = signals.source + f" (signal factor {factor:g})" * (factor != 1)
    return limits
