"""Reads YAML with each value as it was typed.

YAML's own rules would read a name such as 0730 as the number 472, and `no` as false.
"""

import math
import os
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from .files import read_text

MOST_BYTES = 10_000_000
# The most characters that a file's aliases may repeat. This allows some 300,000 link ids, which are read in seconds.
MOST_REPEATED = 2_000_000
Location = tuple[str | int, ...]  # The keys and list positions that lead from the top of a file to one value.


class _TextLoader(yaml.SafeLoader):
    """A loader that keeps every value as text, unless it is empty.

    It also adds up what the aliases (`*name`) repeat, because a small file can stand for gigabytes of values.
    """

    def __init__(self, text: str, path: str | os.PathLike[str]) -> None:
        super().__init__(text)
        self.path = path
        self.typed = self.repeated = 0.0
        self.sizes: dict[yaml.Node | None, float] = {}

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:  # The stubs of PyYAML differ by version.
        event, before = self.peek_event(), self.typed + self.repeated
        line = event.start_mark.line + 1
        node = super().compose_node(parent, index)
        if isinstance(event, yaml.AliasEvent):
            # A value has no size yet if the alias stands inside it, and then it would repeat without end.
            self.repeated += self.sizes.get(node, math.inf)
            if self.repeated > MOST_REPEATED:
                raise InputError(
                    f"With `*{event.anchor}` on line {line} of {self.path}, the aliases repeat over "
                    f"{MOST_REPEATED:,} characters. Use fewer aliases, or shorten what they stand for."
                )
        else:
            self.typed += 1 + len(getattr(event, "value", ""))
            if event.anchor:
                self.sizes[node] = self.typed + self.repeated - before
        return node


for _kind in ("bool", "int", "float", "timestamp", "value"):
    _TextLoader.add_constructor(f"tag:yaml.org,2002:{_kind}", lambda _, node: node.value)


def read_as_typed(path: str | os.PathLike[str]) -> Any:
    """Read a file of settings, in which an empty value is None."""
    try:
        return _TextLoader(read_text(path, MOST_BYTES), path).get_single_data()
    except yaml.YAMLError as failure:
        raise InputError(f"{Path(path)} is not valid YAML. Correct it: {failure}") from None


def repeated_keys(path: str | os.PathLike[str], *parents: str) -> dict[str, list[int]]:
    """Find the keys that are given twice, with their lines, since YAML silently keeps only the last.

    `parents` are the keys that lead to one mapping. Both they and that mapping's own keys are checked.
    """
    node = _TextLoader(read_text(path, MOST_BYTES), path).get_single_node()
    repeated: dict[str, list[int]] = {}
    for parent in (*parents, None):
        entries = node.value if isinstance(node, yaml.MappingNode) else []
        lines: dict[str, list[int]] = {}
        for key, _ in entries:
            lines.setdefault(str(key.value), []).append(key.start_mark.line + 1)
        repeated |= {key: at for key, at in lines.items() if len(at) > 1 and parent in (key, None)}
        node = next((value for key, value in reversed(entries) if key.value == parent), None)
    return repeated


def read_with_lines(path: Path) -> tuple[Any, dict[Location, int]]:
    """Read a file as mappings, lists and text, and also return the line of each value, for use in errors.

    A key that comes twice with different values is refused. `<<:` copies the keys of other mappings, and a mapping's
    own keys replace those. An empty file gives None.
    """
    lines: dict[Location, int] = {}

    def plain(node: yaml.Node, at: Location, line: int) -> Any:
        lines[at] = line + 1
        if isinstance(node, yaml.ScalarNode):
            return node.value.strip()
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, (*at, index), item.start_mark.line) for index, item in enumerate(node.value)]
        found: dict[str, Any] = {}
        copied: dict[str, Any] = {}
        # Copies are read first, so that the line which is kept for a key is that of the value which counts.
        for key, item in sorted(node.value, key=lambda entry: entry[0].value != "<<"):
            place = f"line {key.start_mark.line + 1} of {path.name}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"On {place}, a key must be a single value.")
            if (name := key.value.strip()) == "<<":
                for source in reversed(item.value) if isinstance(item, yaml.SequenceNode) else [item]:
                    if not isinstance(source, yaml.MappingNode):
                        raise InputError(f"`<<:` on {place} has no keys to copy. Give it an alias, such as `*works`.")
                    copied |= plain(source, at, line)
                continue
            value = plain(item, (*at, name), key.start_mark.line)
            if found.setdefault(name, value) != value:
                raise InputError(
                    f"`{name}:` comes a second time on {place}. Keep one, or start a new item with a dash."
                )
        return copied | found

    text = read_text(path, MOST_BYTES).replace("\N{NO-BREAK SPACE}", " ")  # Text pasted from a web page has these.
    try:
        root = _TextLoader(text, path).get_single_node()
        return root and plain(root, (), root.start_mark.line), lines
    except (yaml.YAMLError, RecursionError) as failure:
        mark = getattr(failure, "problem_mark", None)
        if mark and text[mark.index :].startswith("\t"):
            raise InputError(f"Line {mark.line + 1} of {path} has a tab, which YAML forbids. Use spaces.") from None
        raise InputError(f"{path} is not valid YAML. Correct it: {failure}") from None
