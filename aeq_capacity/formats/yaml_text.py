"""YAML as it was typed. Its own rules would read a name like 0730 as the number 472, and `no` as false."""

import os
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from .files import read_text

MOST_BYTES = 10_000_000


class _TextLoader(yaml.SafeLoader):
    """Every value that is not empty stays text."""


for _kind in ("bool", "int", "float", "timestamp", "value"):
    _TextLoader.add_constructor(f"tag:yaml.org,2002:{_kind}", lambda _, node: node.value)


def read_as_typed(path: str | os.PathLike[str]) -> Any:
    try:
        return yaml.load(read_text(path, MOST_BYTES), _TextLoader)
    except yaml.YAMLError as failure:
        raise InputError(f"{Path(path)} is not valid YAML. Correct it: {failure}") from None


def repeated_keys(path: str | os.PathLike[str], *parents: str) -> dict[str, list[int]]:
    """The lines of each key that is given twice under these parents, or is one of them. YAML keeps only the last."""
    node = yaml.compose(read_text(path, MOST_BYTES), _TextLoader)
    repeated: dict[str, list[int]] = {}
    for parent in (*parents, None):
        entries = node.value if isinstance(node, yaml.MappingNode) else []
        lines: dict[str, list[int]] = {}
        for key, _ in entries:
            lines.setdefault(str(key.value), []).append(key.start_mark.line + 1)
        repeated |= {key: at for key, at in lines.items() if len(at) > 1 and parent in (key, None)}
        node = next((value for key, value in reversed(entries) if key.value == parent), None)
    return repeated
