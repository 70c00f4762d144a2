"""Reads YAML into documents that remember the line of every value, for error messages."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode
from ruamel.yaml.representer import SafeRepresenter

from trackreco.core.encoding import read_lines
from trackreco.core.errors import InputError

Keys: TypeAlias = tuple[str | int, ...]  # The keys and list indices that lead to a value.

# These limits bound the time and the memory that a wrong file can take.
MAX_CHARACTERS = 16_000_000
MAX_VALUES = 2_000_000  # They are counted after aliases are expanded.
MAX_DEPTH = 32  # The most levels of nesting.
# The keys that take names. These stay as they were typed, so that 2024.10 does not become 2024.1.
NAME_KEYS = frozenset(
    (
        *("name", "description", "sensor", "material", "medium", "preset", "file", "hepmc"),
        *("dead", "efficiency"),
        *("tree", "column", "at", "fix", "group", "planes", "required", "stations", "strategies"),
        "table",
    )
)
_VERSION_DIRECTIVE = re.compile(r"^%YAML\b.*", re.MULTILINE)


@dataclass(frozen=True)
class YamlDocument:
    """The plain data of a YAML text, or a part of them, and where they came from."""

    data: Any  # Dictionaries, lists, texts, numbers, truth values and None.
    source: str  # What messages call it, such as the name of its file.
    # The line of each value in the whole, unless it is the line of what holds that value.
    lines: Mapping[Keys, int] = field(default_factory=dict)
    keys: Keys = ()  # Where this part stands in the whole.

    def part(self, key: str | int) -> "YamlDocument":
        """Returns what stands under `key`, in any letter case. A missing section has no entries."""
        if isinstance(key, str) and key not in self.data:
            key = next((other for other in self.data if other.lower() == key), key)
        data = self.data[key] if isinstance(key, int) else self.data.get(key)
        return replace(self, data={} if data is None else data, keys=(*self.keys, key))

    @property
    def line(self) -> int | None:
        """Returns the line on which this part starts, or else what holds it, if that is known."""
        prefixes = (self.keys[:n] for n in range(len(self.keys), 0, -1))
        return next((self.lines[prefix] for prefix in prefixes if prefix in self.lines), None)

    def error(self, cause: str, *keys: str | int) -> InputError:
        """Returns an error that names the source, the line and these keys within this part."""
        keys = (*self.keys, *keys)
        line = f", line {number}" if (number := replace(self, keys=keys).line) else ""
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)
        return InputError(f"{self.source}{line}: {path[1:] + ': ' if path else ''}{cause}")


def read_yaml(path: Path) -> YamlDocument:
    """Reads and parses a YAML file."""
    return parse_yaml(read_yaml_text(path), str(path))


def read_yaml_text(path: Path) -> str:
    """Returns the text of a YAML file, and refuses one that is too long."""
    text, size = [], 0
    for line in read_lines(path):
        text.append(line)
        if (size := size + len(line)) > MAX_CHARACTERS:
            raise InputError(f"{path}: longer than the limit of {MAX_CHARACTERS:,} characters")
    return "".join(text)


def _replace_tabs(text: str) -> str:
    """Returns the text with spaces for the tabs, which YAML forbids.

    Tabs may indent a file only if none of its lines is indented by spaces alone.
    """
    if "\t" not in text:
        return text
    if not re.search(r"^ +[^\s#]", text, re.MULTILINE):
        text = re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)
    return re.sub(r"(?<=\S)[ \t]*\t[ \t]*|^[ \t]+(?=$|#)", " ", text, flags=re.MULTILINE)


def parse_yaml(text: str, source: str, key: str = "") -> YamlDocument:
    """Returns the document of a YAML text, which may be just the value of one `key`.

    `source` stands for the text in error messages. The text is read as YAML 1.2, whichever version
    it states, so that a value means the same in every file.
    """
    yaml = YAML(typ="safe", pure=True)
    yaml.composer.warn_double_anchors = False  # YAML allows them, and the later one counts.
    try:
        root = yaml.compose(_replace_tabs(_VERSION_DIRECTIVE.sub("", text)))
    except MarkedYAMLError as error:
        place = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        is_about_tab = "'\\t'" in str(error.problem)
        hint = "; indent with spaces or with tabs, not with both" if is_about_tab else ""
        if error.context and error.context_mark:
            hint += f" ({error.context} from line {error.context_mark.line + 1})"
        raise InputError(f"{source}{place}: not valid YAML: {error.problem}{hint}") from None
    except (YAMLError, ValueError, OverflowError) as error:  # Those are from a wrong escape.
        raise InputError(f"{source}: not valid YAML: {' '.join(str(error).split())}") from None
    except RecursionError:
        raise InputError(f"{source}: nested deeper than the limit of {MAX_DEPTH} levels") from None
    builder = _PlainDataBuilder(source, key)
    data, lines = None if root is None else builder.build(root, ()), builder.lines
    own_lines = {keys: n for keys, n in lines.items() if len(keys) < 2 or lines.get(keys[:-1]) != n}
    return YamlDocument(data, source, own_lines)


class TextBlock(str):
    """A text of several lines, which `to_yaml` writes line by line."""


class _Representer(SafeRepresenter):
    """Says how `to_yaml` writes each type."""


_Representer.add_representer(
    TextBlock, lambda writer, text: writer.represent_scalar("tag:yaml.org,2002:str", text, "|")
)


def to_yaml(data: Any) -> str:
    """Returns plain data as YAML, with the keys in the order that they have."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.Representer = _Representer
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.dump(data, text)
    return text.getvalue()


class _PlainDataBuilder:
    """Turns YAML nodes into the types of JSON, in which a geometry travels with its events."""

    def __init__(self, source: str, top_key: str) -> None:
        self.source, self.top_key = source, top_key
        self.lines: dict[Keys, int] = {}
        self.value_count = 0

    def build(self, node: Node, keys: Keys, depth: int = 0) -> Any:
        """Returns the value of the node at these keys, and notes its line and those within it."""
        self.lines[keys] = node.start_mark.line + 1
        self.value_count += 1
        if depth > MAX_DEPTH:
            raise self.error(node, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self.value_count > MAX_VALUES:
            raise self.error(node, f"more than the limit of {MAX_VALUES:,} values")
        if isinstance(node, MappingNode):
            return self.build_mapping(node, keys, depth + 1)
        if isinstance(node, SequenceNode):
            return [self.build(item, (*keys, i), depth + 1) for i, item in enumerate(node.value)]
        if not node.value.isascii() and re.search("[\ud800-\udc7f\udd00-\udfff]", node.value):
            raise self.error(node, "an escape stands for no character")
        value = _parse_scalar(str(node.tag).rpartition(":")[2], node.value)
        is_respelt = value is not None and str(value) != node.value
        return node.value if is_respelt and self.takes_names(keys) else value

    def takes_names(self, keys: Keys) -> bool:
        """Tells whether the value at these keys is a name, or one of a list or mapping of names."""
        words = ["", self.top_key, *(key.lower() for key in keys if isinstance(key, str))]
        if words[-2] == "mix":  # Its keys are the user's materials, whatever they are called.
            return False
        return words[-1] in NAME_KEYS or words[-2] == "column"

    def build_mapping(self, node: MappingNode, keys: Keys, depth: int) -> dict[str, Any]:
        """Returns a mapping as a dictionary. Its own keys win over those that `<<` merges in."""
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(name := key.value, str):
                raise self.error(key, "a key must be a plain name")
            if name in own:
                raise self.error(key, f"the key '{name}' is given twice")
            if name != "<<":
                own[name] = self.build(value, (*keys, name), depth)
                self.lines[(*keys, name)] = key.start_mark.line + 1
                continue
            for parent in value.value if isinstance(value, SequenceNode) else [value]:
                if not isinstance(parent, MappingNode):
                    raise self.error(key, "'<<' takes a mapping or a list of them")
                merged = self.build(parent, (*keys, name), depth) | merged
        return merged | own

    def error(self, node: Node, cause: str) -> InputError:
        """Returns an error that names the source and the line of a node."""
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {cause}")


def _parse_scalar(tag: str, text: str) -> Any:
    """Returns a scalar. Whatever is not plainly a number, a truth value or null stays text."""
    if tag in ("null", "bool"):
        return None if tag == "null" else text.lower() in ("true", "yes", "on")
    try:
        if tag == "int":
            return int(text, 0 if text[:2] in ("0x", "0o") else 10)
        return float(text) if tag == "float" else text
    except ValueError:
        return text
