"""Finds the table in a CSV or xlsx file, as people really save them."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from .files import decode, read_bytes, replacing

MOST_BYTES, MOST_UNPACKED_BYTES = 100_000_000, 500_000_000
HEADER_WITHIN = 50  # rows
DELIMITERS = ",;\t|"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"

Rows = dict[int, list[Any]]  # by the row number that the user sees
Score = Callable[[list[Any]], int]  # how many known columns a row names, if it can be the header
Fills = Callable[[list[Any]], bool]  # whether a header has the values sought, and not just ids


def _is_empty(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _header_of(rows: Rows, score: Score) -> tuple[int, int]:
    """The best header's score and number."""
    scores = ((score(cells), number) for number, cells in rows.items() if number <= HEADER_WITHIN)
    return max(scores, key=lambda found: found[0], default=(0, 0))


def _no_header(name: str) -> InputError:
    return InputError(f"{name} has no header with a link_id column in its first {HEADER_WITHIN} rows. Add one.")


def _csv_rows(data: bytes, name: str, score: Score) -> tuple[Rows, str]:
    """The header and the rows below it, and the delimiter."""
    lines = io.StringIO(decode(data).replace("\ufeff", "").replace("\0", "").rstrip("\x1a"), newline=None).readlines()

    def header(delimiter: str) -> tuple[int, int]:
        split = (
            next(csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True))
            for line in lines[:HEADER_WITHIN]
        )
        return _header_of(dict(enumerate(split, 1)), score)

    delimiter = max(DELIMITERS, key=lambda candidate: header(candidate)[0])
    known, first = header(delimiter)
    if not known:
        raise _no_header(name)
    below = lines[first - 1 :]
    # Spaces after a closing quote are harmless, but a quote left open would swallow rows in silence.
    tidied = (line.rstrip(" \n").replace(f'" {delimiter}', f'"{delimiter}') + "\n" for line in below)
    reader, rows = csv.reader(tidied, delimiter=delimiter, skipinitialspace=True, strict=True), {}
    number = first
    try:
        for cells in reader:
            rows[number], number = cells, first + reader.line_num
    except csv.Error:
        raise InputError(f"Row {number} of {name} has a quotation mark out of place. Close or remove it.") from None
    return rows, delimiter


def _sheet_rows(sheet: Any) -> Rows:
    """A cell merged over several rows counts in each, as it looks to."""
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()  # some programs write wrong ones
    rows = dict(enumerate(map(list, sheet.iter_rows(values_only=True)), 1))
    with sheet._get_source() as source:  # the streaming reader has no other way to its merged cells
        merged = re.findall(rb"mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)", source.read())
    for column, top, _, bottom in (range_boundaries(cells.decode()) for cells in merged):
        for number in range(top + 1, min(bottom, len(rows)) + 1):
            if len(rows[top]) >= column and not all(map(_is_empty, rows[number])):
                rows[number] += [None] * (column - len(rows[number]))
                rows[number][column - 1] = rows[top][column - 1]
    return rows


def _xlsx_rows(data: bytes, name: str, score: Score, fills: Fills) -> Rows:
    from openpyxl import load_workbook  # slow to import, and seldom needed

    def sheets(data_only: bool) -> dict[str, Rows]:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not know
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
            return {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {MOST_UNPACKED_BYTES:,} bytes")
        values, formulas = sheets(True), sheets(False)
    except Exception as failure:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} cannot be read as an xlsx workbook ({failure}). Save it again, or as CSV.") from None
    headers = {title: _header_of(rows, score) for title, rows in values.items()}
    titles = [title for title, (known, _) in headers.items() if known]
    if not titles:
        raise _no_header(name)
    title, *others = [title for title in titles if fills(values[title][headers[title][1]])] or titles[:1]
    if others:
        raise InputError(
            f"In {name}, both sheets '{title}' and '{others[0]}' hold such a table. Keep one, or hide the other."
        )
    rows = {number: cells for number, cells in values[title].items() if number >= headers[title][1]}
    if all(map(_is_empty, _formula_values(rows, formulas[title]))):
        # No formula has a value, so no spreadsheet has worked them out. Their text is refused as not a number.
        return {number: formulas[title][number] for number in rows}
    return rows


def _formula_values(rows: Rows, formulas: Rows) -> list[Any]:
    pairs = (pair for number, cells in rows.items() for pair in zip(cells, formulas[number], strict=False))
    return [value for value, formula in pairs if value != formula]


def _frame(rows: Rows, name: str, delimiter: str | None) -> pd.DataFrame:
    (_, header), *body = rows.items()
    body = [
        (number, cells)
        for number, cells in body
        if not all(map(_is_empty, cells)) and cells != header and not str(cells[0]).startswith("# ")
    ]
    width = max(position + 1 for position, cell in enumerate(header) if not _is_empty(cell))
    if delimiter:
        usual = max(len(header), min((len(cells) for _, cells in body), default=0))
        for number, cells in body:
            split_number = delimiter == "," and (
                len(cells) > usual or any(cell[:1].isdigit() for cell in cells[width:])
            )
            if split_number or not all(map(_is_empty, cells[len(header) :])):
                raise InputError(
                    f"Row {number} of {name} has more cells than its header: {delimiter.join(cells)[:80]!r}. Is there "
                    f"a {delimiter!r} inside a value? Write numbers without thousands marks, and put quotes round text."
                )
    cells = [(cells + [None] * width)[:width] for _, cells in body]
    names = ["" if cell is None else str(cell) for cell in header[:width]]
    return pd.DataFrame(cells, index=[number for number, _ in body], columns=names, dtype=object)


def read_sheet(path: str | os.PathLike[str], score: Score, fills: Fills) -> tuple[pd.DataFrame, bool]:
    """The table, indexed by row number, and whether the file's form implies decimal points."""
    data, name = read_bytes(path, MOST_BYTES), Path(path).name
    if data.startswith(OLD_EXCEL):
        raise InputError(f"{name} is an old Excel file, or is protected by a password. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _frame(_xlsx_rows(data, name, score, fills), name, None), False
    rows, delimiter = _csv_rows(data, name, score)
    return _frame(rows, name, delimiter), delimiter == ","


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    texts = table.select_dtypes(include=["object", "str"])
    safe = {name: column.str.replace(r"^(?=\s*[=+\-@]|[\t\r])", "'", regex=True) for name, column in texts.items()}
    with replacing(path) as scratch:
        # Excel needs the mark to read accents, and other programs are spared it where there are none.
        text = table.assign(**safe).to_csv(index=False, lineterminator="\n")
        scratch.write_text(text, "utf-8" if text.isascii() else "utf-8-sig")
