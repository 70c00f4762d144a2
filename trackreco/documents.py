"""YAML documents that remember the line of every value, for error messages."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, SequenceNode

from trackreco.errors import InputError
from trackreco.text import read_lines

Keys: TypeAlias = tuple[str | int, ...]

MOST_CHARACTERS = 16_000_000
MOST_VALUES = 2_000_000  # after aliases are expanded
DEEPEST = 32


@dataclass(frozen=True)
class Document:
    """Plain data, or a part of it, and where it came from."""

    data: Any
    source: str
    lines: Mapping[Keys, int] = field(default_factory=dict)
    keys: Keys = ()

    def part(self, key: str | int) -> "Document":
        """What stands under `key`, in any letter case. A missing section has no entries."""
        if isinstance(key, str) and key not in self.data:
            key = next((other for other in self.data if other.lower() == key), key)
        data = self.data[key] if isinstance(key, int) else self.data.get(key)
        return replace(self, data={} if data is None else data, keys=(*self.keys, key))

    def error(self, cause: str, *keys: str | int) -> InputError:
        """An error that names the source, the line and the key."""
        keys = (*self.keys, *keys)
        known = (keys[:n] for n in range(len(keys), 0, -1) if keys[:n] in self.lines)
        line = next((f", line {self.lines[start]}" for start in known), "")
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)
        return InputError(f"{self.source}{line}: {path[1:] + ': ' if path else ''}{cause}")


def read_yaml(path: Path) -> Document:
    text, size = [], 0
    for line in read_lines(path):
        text.append(line)
        if (size := size + len(line)) > MOST_CHARACTERS:
            raise InputError(f"{path}: longer than the limit of {MOST_CHARACTERS:,} characters")
    return parse_yaml("".join(text), str(path))


def _without_tabs(text: str) -> str:
    """Tabs may indent a file in which no line is indented by spaces alone."""
    if "\t" not in text:
        return text
    if not re.search(r"^ +[^\s#]", text, re.MULTILINE):
        text = re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)
    return re.sub(r"(?<=\S)[ \t]*\t[ \t]*|^[ \t]+(?=$|#)", " ", text, flags=re.MULTILINE)


def parse_yaml(text: str, source: str) -> Document:
    try:
        root = YAML(typ="safe", pure=True).compose(_without_tabs(text))
    except MarkedYAMLError as error:
        place = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = (
            "; indent with spaces or with tabs, not with both"
            if "'\\t'" in str(error.problem)
            else ""
        )
        if error.context and error.context_mark:
            hint += f" ({error.context} from line {error.context_mark.line + 1})"
        raise InputError(f"{source}{place}: not valid YAML: {error.problem}{hint}") from None
    except YAMLError as error:
        raise InputError(f"{source}: not valid YAML: {' '.join(str(error).split())}") from None
    except RecursionError:
        raise InputError(f"{source}: nested deeper than the limit of {DEEPEST} levels") from None
    builder = _Builder(source)
    return Document(None if root is None else builder.build(root, ()), source, builder.lines)


def to_yaml(data: Any) -> str:
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.dump(data, text)
    return text.getvalue()


class _Builder:
    """Turns YAML nodes into the types of JSON, in which a geometry travels with its events."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: dict[Keys, int] = {}
        self.values = 0

    def build(self, node: Any, keys: Keys, depth: int = 0) -> Any:
        self.lines[keys] = node.start_mark.line + 1
        self.values += 1
        if depth > DEEPEST:
            raise self.refuse(node, f"nested deeper than the limit of {DEEPEST} levels")
        if self.values > MOST_VALUES:
            raise self.refuse(node, f"more than the limit of {MOST_VALUES:,} values")
        if isinstance(node, MappingNode):
            return self.mapping(node, keys, depth + 1)
        if isinstance(node, SequenceNode):
            return [self.build(item, (*keys, i), depth + 1) for i, item in enumerate(node.value)]
        return _scalar(str(node.tag).rpartition(":")[2], node.value)

    def mapping(self, node: Any, keys: Keys, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(name := key.value, str):
                raise self.refuse(key, "a key must be a plain name")
            if name in own:
                raise self.refuse(key, f"the key '{name}' is given twice")
            if name != "<<":
                own[name] = self.build(value, (*keys, name), depth)
                self.lines[(*keys, name)] = key.start_mark.line + 1
                continue
            for parent in value.value if isinstance(value, SequenceNode) else [value]:
                if not isinstance(parent, MappingNode):
                    raise self.refuse(key, "'<<' takes a mapping or a list of them")
                merged = self.build(parent, (*keys, name), depth) | merged
        return merged | own

    def refuse(self, node: Any, cause: str) -> InputError:
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {cause}")


def _scalar(tag: str, text: str) -> Any:
    """Whatever is not plainly a finite number, a truth value or null stays text."""
    if tag in ("null", "bool"):
        return None if tag == "null" else text.lower() == "true"
    try:
        if tag == "int":
            return int(text, 0 if text[:2] in ("0x", "0o") else 10)
        return float(text) if tag == "float" else text
    except ValueError:
        return text
