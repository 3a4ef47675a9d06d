"""Numbers as people and spreadsheets write them."""

import numbers
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from ..errors import InputError
from ..solver.jit import Floats

EMPTY = {"", "null", "nan"}
INFINITE = re.compile(r"[+-]?inf(inity)?")
SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
# One mark, three digits after it: it may set off thousands or decimals.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
SPELLINGS = {
    mark: re.compile(rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")
    for mark, other in (".,", ",.")
}


def _clean(text: str) -> str:
    return SPACED_THOUSANDS.sub("", " ".join(text.split()).lower().replace("−", "-"))


def _readings(text: str) -> dict[str, float]:
    """The value of this text under each decimal mark that fits it."""
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, spelling in SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def shown_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    readings = (_readings(_clean(cell)) for cell in set(cells) if isinstance(cell, str))
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def _number(cell: object, mark: str | None, usual_point: bool) -> float:
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return float(cell)
    if cell is None or cell is pd.NA:
        return np.nan
    text = _clean(str(cell))
    if text in EMPTY or INFINITE.fullmatch(text):
        return np.nan if text in EMPTY else float(text)
    readings = _readings(text)
    if not readings:
        raise ValueError("which is not a number. Write a number, or remove the row if it is a note or a total")
    if AMBIGUOUS.fullmatch(text):
        mark = mark or ("." if usual_point and "." in text else None)
        if mark is None:
            small, large = sorted(readings.values())
            raise ValueError(
                f"which is ambiguous: its '{text[-4]}' may mark thousands or decimals. "
                f"Write {large:.0f}, or {text}0 if you mean {small:g}"
            )
        return readings[mark]
    return next(iter(readings.values()))


def to_numbers(
    cells: "pd.Series", place: Callable[[int], str], marks: set[str] | None = None, usual_point: bool = True
) -> Floats:
    """Floats, with NaN for empty cells.

    `marks` are the decimal marks that the table shows; one alone settles a value like 1,800. Without that,
    1.800 is read as 1.8 only if `usual_point`.
    """
    if pd.api.types.is_any_real_numeric_dtype(cells):
        return np.array(cells.to_numpy(float, na_value=np.nan))
    marks = shown_marks(cells) if marks is None else marks
    mark = next(iter(marks)) if len(marks) == 1 else None
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = _number(cell, mark, usual_point and not marks)
        except ValueError as fault:
            raise InputError(f"{place(row)} is {cell!r}, {fault}.") from None
    return values
