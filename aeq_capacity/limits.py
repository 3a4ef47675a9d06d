"""Limits from fields and tables, validated into the solver's constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .errors import InputError, positive
from .formats.tables import Table, read_table
from .links import Links
from .solver.jit import Floats, Ints

NEGATIVE = "A limit cannot be negative. Write 0 to close the link, or leave it empty for no limit."


def one_value_each(links: Links, table: Table, rows: Ints, found: Ints, values: Floats, what: str) -> None:
    """Refuse a table that gives one link two different values."""
    order = np.argsort(found, kind="stable")
    rows, found, values = rows[order], found[order], values[order]
    if (clash := (found[1:] == found[:-1]) & (values[1:] != values[:-1])).any():
        at = int(np.argmax(clash))
        first, second = (f"{value:g}" if np.isfinite(value) else "none" for value in values[at : at + 2])
        raise InputError(
            f"Link {links.label(found[at])} has two different {what}s: {first} in row {table.cells.index[rows[at]]} "
            f"and {second} in {table.place(rows[at + 1])}. Keep one of them."
        )


@dataclass(frozen=True)
class LinkLimits:
    """What `set_limits` was given: a graph field's name, or a table."""

    source: str | Table
    factor: float

    @classmethod
    def read(cls, limits: object, factor: object) -> "LinkLimits":
        factor = positive(factor, "The factor on the limits")
        if isinstance(limits, str):
            return cls(limits, factor)
        table = read_table(limits, "limits table", ("link_id", "direction", "limit"))
        table.require("link_id", "limit")
        table.ids("link_id"), table.directions()
        table.refuse(table.numbers("limit") < 0, "limit", NEGATIVE)
        return cls(table, factor)

    def describe(self) -> dict[str, object]:
        if isinstance(self.source, str):
            return {"field": self.source, "factor": self.factor}
        return {"table": self.source.source, "rows": len(self.source.cells), "factor": self.factor}

    def resolve(self, links: Links, read_field: Callable[[str], Floats]) -> Floats:
        """Each link's limit, infinite where it has none."""
        if isinstance(self.source, str):
            limit = read_field(self.source)
            links.refuse(limit < 0, limit, f"The limit field '{self.source}'", NEGATIVE)
            return np.where(np.isnan(limit), np.inf, limit) * self.factor
        rows, found = links.locate(self.source)
        values = np.nan_to_num(self.source.numbers("limit"), nan=np.inf, posinf=np.inf)[rows]
        one_value_each(links, self.source, rows, found, values, "limit")
        limit = np.full(len(links), np.inf)
        limit[found] = values
        return limit * self.factor
