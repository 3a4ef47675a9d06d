"""The YAML file that lists a batch's variants. docs/studies.md describes it."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import yaml

from ..errors import InputError, choices_hint
from ..formats.files import read_text
from ..formats.tables import names_a_file
from ..formats.yaml_text import MOST_BYTES
from .variants import Variant, link_list

VARIANTS_FORMAT = 1
EXAMPLE = "variants:\n  - name: work zone\n    close: [12, 13:AB]"


def links_or_file(items: Sequence[str], folder: Path, source: str) -> pd.DataFrame | Path:
    """One file's name, or links with commas or spaces between them."""
    if len(items) == 1 and names_a_file(items[0]):
        return folder / items[0]
    words = " ".join(items).replace(",", " ").split()
    joined: list[str] = []
    for word in words:  # "12 AB" is one link, as reports write it
        if joined and word.lower() in ("ab", "ba"):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return link_list(joined, source)


class _Reader:
    """It reads YAML's nodes, which know their lines, keep repeated keys, and leave a name like 0730 as typed."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def place(self, node: yaml.Node) -> str:
        return f"line {node.start_mark.line + 1} of {self.path.name}"

    def text(self, node: yaml.Node, what: str) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise InputError(f"On {self.place(node)}, {what} must be a single value.")
        if not node.value.strip():
            raise InputError(f"On {self.place(node)}, {what} is empty. Give it a value, or remove it.")
        return str(node.value).strip()

    def entries(self, node: yaml.Node, known: Sequence[str]) -> dict[str, yaml.Node]:
        if not isinstance(node, yaml.MappingNode):
            raise InputError(f"Expected `{known[0]}:` on {self.place(node)}. Write the file like this:\n{EXAMPLE}")
        found: dict[str, yaml.Node] = {}
        for key, value in node.value:
            if (name := self.text(key, "a key")) not in known:
                raise InputError(f"There is no key '{name}', as on {self.place(key)}. {choices_hint(name, known)}")
            if name in found:
                raise InputError(
                    f"`{name}:` comes a second time on {self.place(key)}. Keep one, or start a new variant with a dash."
                )
            found[name] = value
        return found

    def number(self, node: yaml.Node, what: str) -> float:
        text = self.text(node, what)
        try:
            if (value := float(text)) >= 0:
                return value
        except ValueError:
            pass
        raise InputError(f"On {self.place(node)}, {what} is '{text}'. Write a number of 0 or more, such as 900 or 1.1.")

    def links(self, node: yaml.Node) -> pd.DataFrame | Path:
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        texts = [self.text(item, "a link to close") for item in items]
        return links_or_file(texts, self.path.parent, f"the list on {self.place(node)}")

    def limits(self, node: yaml.Node) -> pd.DataFrame | Path:
        if isinstance(node, yaml.ScalarNode) and names_a_file(node.value):
            return self.path.parent / node.value
        if not isinstance(node, yaml.MappingNode):
            raise InputError(f"The limits on {self.place(node)} must be a file's name, or lines such as `12:AB: 900`.")
        table = link_list([self.text(key, "a link") for key, _ in node.value], self.path.name)
        table["limit"] = [self.number(value, f"the limit of link {key.value}") for key, value in node.value]
        return table.set_axis([key.start_mark.line + 1 for key, _ in node.value])

    def variant(self, node: yaml.Node) -> Variant:
        given = self.entries(node, ("name", "demand_factor", "close", "limits"))
        if "name" not in given:
            raise InputError(f"The variant on {self.place(node)} has no name. Add `name:`, or remove a stray dash.")
        if len(given) == 1:
            raise InputError(f"The variant on {self.place(node)} changes nothing. Add close, limits or demand_factor.")
        return Variant(
            self.text(given["name"], "the name"),
            self.number(given["demand_factor"], "demand_factor") if "demand_factor" in given else 1.0,
            self.links(given["close"]) if "close" in given else None,
            self.limits(given["limits"]) if "limits" in given else None,
        )

    def variants(self, root: yaml.Node) -> list[Variant]:
        # A later format may have other keys, so its version is looked at first.
        for key, value in root.value if isinstance(root, yaml.MappingNode) else []:
            if key.value == "format_version" and self.number(value, "format_version") > VARIANTS_FORMAT:
                raise InputError(f"{self.path} has format {value.value}, from a later release. Upgrade aeq_capacity.")
        listed = self.entries(root, ("variants", "format_version")).get("variants")
        if not isinstance(listed, yaml.SequenceNode) or not listed.value:
            raise InputError(f"{self.path} lists no variants. Start each with a dash, like this:\n{EXAMPLE}")
        return [self.variant(node) for node in listed.value]


def read_variants(path: Path) -> list[Variant]:
    """Files that it names are relative to its own folder."""
    if path.suffix.lower() in (".csv", ".xlsx"):
        raise InputError(
            f"{path} is a table. To close each of its links in turn, give it to --close-each. A variants file is "
            f"YAML, like this:\n{EXAMPLE}"
        )
    text = read_text(path, MOST_BYTES).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as failure:
        mark = getattr(failure, "problem_mark", None)
        if mark and text[mark.index :].startswith("\t"):
            raise InputError(f"Line {mark.line + 1} of {path} has a tab, which YAML forbids. Use spaces.") from None
        raise InputError(f"{path} is not valid YAML. Correct it: {failure}") from None
    if root is None:
        raise InputError(f"{path} is empty. Write it like this:\n{EXAMPLE}")
    return _Reader(path).variants(root)
