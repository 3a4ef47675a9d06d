"""Users' tables, with their headers made regular and a place to cite for every row."""

import difflib
import os
import re
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..errors import InputError
from ..solver.jit import Floats, Ints
from .numbers import shown_marks, to_numbers
from .sheets import read_sheet

TableSource = pd.DataFrame | str | os.PathLike[str]
DIRECTIONS = {"ab": 1, "ba": -1, "both": 0, "": 0}


def plain(header: object) -> str:
    """A header without its letter case, spaces, punctuation or unit: `Limit AB (veh/h)` matches `limit_ab`."""
    return re.sub(r"(?<=\w)\s*[(\[](?!ab\W|ba\W).*[)\]]\s*$|[\W_]", "", str(header).lower())


@dataclass(frozen=True)
class Table:
    """`cells` has the known columns alone, and is indexed by the row labels that the user sees."""

    cells: pd.DataFrame
    source: str
    headers: tuple[str, ...]
    usual_point: bool = True

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self:
                raise InputError(
                    f"There is no '{column}' column in {self.source}. It needs {', '.join(columns)}, "
                    f"and has: {', '.join(self.headers)}."
                )

    def lacks(self, column: str) -> bool:
        """Whether an optional column is left out. A header that looks like a slip for it is refused."""
        if column in self:
            return False
        wanted, taken = plain(column), set(map(plain, (column, *self.cells.columns)))
        for header in self.headers:
            name = plain(header)
            alike = name[:1] == wanted[0] and difflib.get_close_matches(name, [wanted], cutoff=0.8)
            if name not in taken and (alike or name.startswith(wanted)):
                raise InputError(
                    f"There is a column '{header}' in {self.source}, but no '{column}'. "
                    f"Rename it to '{column}', or remove it if it means something else."
                )
        return True

    def place(self, row: int) -> str:
        return f"row {self.cells.index[row]} of {self.source}"

    def _cell_name(self, column: str, row: int) -> str:
        link = self.cells["link_id"].iloc[row]
        known = column != "link_id" and not pd.isna(link) and str(link).strip()
        return f"The {column} in {self.place(row)}" + (f" (link {link})" if known else "")

    @cached_property
    def _marks(self) -> set[str]:
        texts = self.cells.select_dtypes(exclude="number")
        return shown_marks(cell for cell in texts.to_numpy().ravel() if isinstance(cell, str))

    def numbers(self, column: str) -> Floats:
        return to_numbers(self.cells[column], partial(self._cell_name, column), self._marks, self.usual_point)

    def refuse(self, faulty: np.ndarray, column: str, remedy: str) -> None:
        """Stop at the first faulty row, if there is one."""
        if faulty.any():
            row = int(np.argmax(faulty))
            cell = self.cells[column].iloc[row]
            shown = "empty" if pd.isna(cell) or str(cell).strip() == "" else str(cell).strip()
            raise InputError(f"{self._cell_name(column, row)} is {shown}. {remedy}")

    def ids(self, column: str) -> Ints:
        values = self.numbers(column)
        self.refuse(
            ~(np.abs(values) < 2**53) | (values != np.round(values)), column, "Give the link's whole-number id."
        )
        return values.astype(np.int64)

    def directions(self, column: str = "direction") -> Ints:
        if self.lacks(column):
            return np.zeros(len(self.cells), np.int64)
        texts = self.cells[column].astype(object).fillna("").map(lambda cell: " ".join(str(cell).lower().split()))
        numeric = texts.map(lambda text: DIRECTIONS.get(text, text.replace(",", ".").replace("−", "-")))
        values = pd.to_numeric(numeric, errors="coerce").to_numpy(float)
        self.refuse(~np.isin(values, (1, 0, -1)), column, "Write 1 or AB, -1 or BA, or 0 for both directions.")
        return values.astype(np.int64)


def from_frame(frame: pd.DataFrame, source: str, columns: tuple[str, ...], usual_point: bool = True) -> Table:
    known = {plain(column): column for column in columns}
    headers = set(map(plain, (*frame.columns, *frame.index.names)))
    known |= {name.replace("direction", "dir"): column for name, column in known.items() if name not in headers}
    if any(plain(name) in known and plain(name) not in map(plain, frame.columns) for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = pd.Index([known.get(plain(header)) for header in frame.columns])
    if (twice := names.duplicated() & names.notna()).any():
        raise InputError(f"There are two '{names[twice][0]}' columns in {source}. Remove or rename one.")
    cells = frame.loc[:, names.notna()].set_axis(names[names.notna()], axis=1).copy()
    return Table(cells, source, tuple(str(header) for header in frame.columns), usual_point)


def names_a_file(text: str) -> bool:
    """Whether this is a path rather than a field's name."""
    return bool(re.search(r"[/\\]|\.[A-Za-z]{3,4}$", text))


def read_table(given: object, what: str, keys: tuple[str, ...], values: tuple[str, ...] = ()) -> Table:
    """The user's table or file, copied, with the columns in `keys` and `values`. `what` names a DataFrame in messages.

    A workbook's sheet is a candidate if it has `link_id` and, where any are given, one of the `values`.
    """
    columns = keys + values
    if isinstance(given, pd.DataFrame):
        return from_frame(given, given.attrs.get("source") or f"the {what}", columns)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"The {what} must be a pandas DataFrame or a file's path, not {type(given).__name__}.")

    def score(cells: list[object]) -> int:
        named = set(map(plain, cells)) & set(map(plain, columns))
        return len(named) if plain("link_id") in named else 0

    def fills(cells: list[object]) -> bool:
        return not values or not set(map(plain, cells)).isdisjoint(map(plain, values))

    frame, usual_point = read_sheet(given, score, fills)
    return from_frame(frame, os.path.basename(given), columns, usual_point)
