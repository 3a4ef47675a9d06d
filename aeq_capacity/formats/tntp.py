"""The TNTP text format of the Transportation Networks for Research collection."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..solver.jit import Floats
from .files import read_text

MOST_BYTES, MOST_ZONES, MOST_NODES, MOST_LINKS = 500_000_000, 15_000, 10_000_000, 10_000_000
COLUMNS = ["a_node", "b_node", "capacity", "distance", "free_flow_time", "b", "power", "speed", "toll", "link_type"]
NEEDED = 7  # columns
# Headers give the total to few digits, and some to none that match.
TOTAL_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Tntp:
    links: pd.DataFrame  # one-way, numbered by row from 1
    demand: Floats
    blocked: bool


class _File:
    """A file's <TAGS>, and its other lines with their numbers."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self.tags, self.lines = Path(path).name, {}, []
        for number, line in enumerate(read_text(path, MOST_BYTES).splitlines(), 1):
            if tag := re.match(r"\s*<([^>]*)>\s*(\S*)", line):
                self.tags[" ".join(tag[1].upper().split())] = tag[2]
            elif line := line.partition("~")[0].strip():
                self.lines.append((number, line))

    def count(self, tag: str, most: int) -> int:
        text = self.tags.get(tag, "")
        if not re.fullmatch(r"[0-9]{1,30}", text):
            raise InputError(f"{self.name} has no whole number after <{tag}>. Check that it is the right TNTP file.")
        if not 0 < int(text) <= most:
            raise InputError(f"{self.name} claims <{tag}> {text}. Correct it: the reader takes from 1 to {most:,}.")
        return int(text)

    def fault(self, number: int, message: str) -> InputError:
        return InputError(f"Line {number} of {self.name} {message}.")


def _links(file: _File, nodes: int) -> pd.DataFrame:
    if len(file.lines) != (count := file.count("NUMBER OF LINKS", MOST_LINKS)):
        raise InputError(f"{file.name} claims {count} links but holds {len(file.lines)}. Is it cut short? Correct it.")
    rows = np.zeros((count, len(COLUMNS)))
    split = [line.replace(";", " ").split()[: len(COLUMNS)] for _, line in file.lines]
    width = max(map(len, split))
    for row, (number, _), cells in zip(rows, file.lines, split, strict=True):
        if len(cells) < width:  # an empty cell would move the rest into the wrong columns
            raise file.fault(number, f"has {len(cells)} values where others have {width}. Write 0 in an empty cell")
        try:
            row[: max(len(cells), NEEDED)] = [float(cell) for cell in cells]
        except ValueError:
            raise file.fault(
                number, f"is not a link. It needs plain numbers for {', '.join(COLUMNS[:NEEDED])}"
            ) from None
        if len(cells) < NEEDED or not all(1 <= end <= nodes and end.is_integer() for end in row[:2]):
            raise file.fault(number, f"is not a link between nodes from 1 to <NUMBER OF NODES>, {nodes}")
    links = pd.DataFrame(rows, columns=COLUMNS).astype({"a_node": int, "b_node": int})
    return links.assign(link_id=np.arange(1, count + 1), direction=1)


def _demand(file: _File, zones: int) -> Floats:
    if (own := file.count("NUMBER OF ZONES", MOST_ZONES)) != zones:
        raise InputError(f"{file.name} has {own} zones, but the network has {zones}. Give the two files of one model.")
    demand, seen, origin = np.zeros((zones, zones)), np.zeros((zones, zones), bool), -1

    def zone(text: str) -> int:
        if not 1 <= int(text) <= zones:
            raise ValueError
        return int(text) - 1

    for number, line in file.lines:
        try:
            if line[:6].lower() == "origin":
                origin = zone(line[6:])
                continue
            cells = line.replace(";", " ").replace(":", " : ").split()
            if origin < 0 or set(cells[1::3]) - {":"}:
                raise ValueError
            for text, trips in zip(cells[::3], cells[2::3], strict=True):
                if seen[origin, destination := zone(text)]:
                    raise ValueError
                demand[origin, destination], seen[origin, destination] = float(trips), True
        except ValueError:
            expected = f"'Origin N' or 'zone : trips;' entries, with each pair once and zones from 1 to {zones}"
            raise file.fault(number, f"cannot be read. It needs {expected}") from None
    total = file.tags.get("TOTAL OD FLOW", "")
    claimed = float(total) if re.fullmatch(r"\d+\.?\d*([eE][+-]?\d+)?", total) else np.nan
    if abs(demand.sum() - claimed) > TOTAL_TOLERANCE * claimed:
        warn(f"{file.name} claims {total} trips but holds {demand.sum():.10g}. Check that it is whole.")
    return demand


def read_tntp(network: str | os.PathLike[str], trips: str | os.PathLike[str]) -> Tntp:
    file = _File(network)
    nodes = file.count("NUMBER OF NODES", MOST_NODES)
    zones = file.count("NUMBER OF ZONES", min(nodes, MOST_ZONES))
    first_through = file.count("FIRST THRU NODE", MOST_NODES)
    if first_through not in (1, zones + 1):
        raise InputError(
            f"{file.name} has <FIRST THRU NODE> {first_through}. AequilibraE lets routes pass through all zones or "
            f"none, so write 1 or {zones + 1}."
        )
    return Tntp(_links(file, nodes), _demand(_File(trips), zones), first_through > 1)


def read_nodes(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Coordinates `x` and `y`, by node."""
    file, rows = _File(path), []
    for position, (number, line) in enumerate(file.lines):
        try:
            node, x, y = line.replace(";", " ").split()[:3]
            rows.append((int(node), float(x), float(y)))
        except ValueError:
            if position:  # the first line may be a header
                raise file.fault(number, "is not a node. It needs a number, X and Y") from None
    return pd.DataFrame(rows, columns=["node", "x", "y"]).drop_duplicates("node").set_index("node")
