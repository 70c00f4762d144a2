'''Reads the settings and the public functions from their source, for the reference.

The source is parsed and not imported, because `--help` must not wait for pydantic and numba, and
because Python discards the docstrings of attributes. A setting is declared like this:

    # Group: Cuts
    # Further lines of this comment introduce the group.
    max_shift: Positive[Length] = 0.5
    """Limits the shift of a plane. This first sentence is also the help of its flag."""

Its unit, its choices and its default are taken from the declaration. If the default is None or
empty, the docstring must say what happens by default. A group lasts until the next one, or until
the end of its class. Docstrings are Markdown, with paragraphs, lists, and links relative to docs/.
'''

import ast
from collections.abc import Iterator
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from trackreco.pipeline.stage_table import STAGES

PACKAGE = Path(__file__).parent.parent


GROUP_MARK = "# Group: "


# The unit of a bare number, for each type of core/schema.py that has one.


BASE_UNITS = {
    "Length": "mm",
    "Time": "ns",
    "Energy": "GeV",
    "Momentum": "GeV/c",
    "FieldStrength": "T",
}


class SettingGroup(NamedTuple):
    """Settings that are listed together. Those outside any group have the empty title."""

    title: str = ""  # Its heading.

    introduction: str = ""  # What holds for all its settings.


class DeclaredSetting(NamedTuple):
    """What the source says about one setting."""

    name: str  # Its key.

    text: str  # Its docstring.

    types: frozenset[str]  # The names in its annotation, such as "Length" and "CommaSeparated".

    choices: tuple[str, ...]  # The words that it can be, or none if it is not such a choice.

    default: str  # Its default as a user would write it, or "" if the text explains the default.

    is_required: bool  # Whether it has no default at all.

    group: SettingGroup  # The group that it is listed in.

    keys: tuple["DeclaredSetting", ...]  # Its own keys, if it is a class of the same module.

    @property
    def unit(self) -> str:
        """Returns the unit of a bare number, or "" if it has none, or is a tuple of several."""

        if "tuple" in self.types:
            return ""

        return next((unit for kind, unit in BASE_UNITS.items() if kind in self.types), "")


class DeclaredFunction(NamedTuple):
    """What the source says about one public function."""

    name: str  # Its name in the package.

    arguments: str  # Its arguments with their defaults, and without their types.

    text: str  # Its docstring.


@cache
def declared_settings(stage: str) -> tuple[DeclaredSetting, ...]:
    """Returns all the settings of a stage, with those that are in no group first."""

    location = STAGES[stage]

    settings = _settings_in(location.settings_module, location.settings_class)

    return tuple(sorted(settings, key=lambda setting: bool(setting.group.title)))


def declared_functions() -> Iterator[DeclaredFunction]:
    """Yields the public functions of api.py, in their order there."""

    for node in _parse("api")[0].body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            arguments = node.args

            for argument in ast.walk(arguments):
                if isinstance(argument, ast.arg):
                    argument.annotation = None

            yield DeclaredFunction(node.name, ast.unparse(arguments), ast.get_docstring(node) or "")


@cache
def _parse(module: str) -> tuple[ast.Module, list[str]]:
    """Returns the syntax tree and the lines of a module of the package."""

    source = PACKAGE.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")

    return ast.parse(source), source.split("\n")


def _settings_in(module: str, class_name: str) -> Iterator[DeclaredSetting]:
    """Yields the settings of a class that a module defines or imports, and then of its bases."""

    for node in _parse(module)[0].body:
        if isinstance(node, ast.ImportFrom) and any(a.name == class_name for a in node.names):
            yield from _settings_in(str(node.module).removeprefix("trackreco."), class_name)

        elif isinstance(node, ast.ClassDef) and node.name == class_name:
            yield from _own_settings(module, node)

            for base in map(ast.unparse, node.bases):
                if base != "StrictModel":
                    yield from _settings_in(module, base)


def _own_settings(module: str, definition: ast.ClassDef) -> Iterator[DeclaredSetting]:
    """Yields the settings that the body of a class declares."""

    tree, lines = _parse(module)

    classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}

    group = SettingGroup()

    for node, following in zip(definition.body, [*definition.body[1:], None]):
        if not isinstance(node, ast.AnnAssign):
            continue

        group = _group_ending(lines[: node.lineno - 1]) or group

        parts = list(ast.walk(node.annotation))

        types = frozenset(part.id for part in parts if isinstance(part, ast.Name))

        nested = [classes[name] for name in classes if name in types]

        yield DeclaredSetting(
            name=ast.unparse(node.target),
            text=_docstring(following),
            types=types,
            choices=tuple(word for part in parts for word in _literal_words(part)),
            default=_default(node.value) if node.value else "",
            is_required=node.value is None,
            group=group,
            keys=tuple(key for inner in nested for key in _own_settings(module, inner)),
        )


def _group_ending(lines: list[str]) -> SettingGroup | None:
    """Returns the group that a comment at the end of these lines opens, if it opens one."""

    comment = list(takewhile(lambda line: line.startswith("#"), map(str.strip, lines[::-1])))[::-1]

    if not comment or not comment[0].startswith(GROUP_MARK):
        return None

    introduction = "\n".join(line.removeprefix("# ") for line in comment[1:])

    return SettingGroup(comment[0].removeprefix(GROUP_MARK), introduction)


def _docstring(statement: ast.stmt | None) -> str:
    """Returns the text of a statement that is a bare string, without its indentation."""

    text = ast.get_docstring(ast.Module([statement], [])) if statement else None
    return (text or "").strip()


def _literal_words(part: ast.AST) -> tuple[str, ...]:
    """Returns the words of a `Literal[...]`, or none for any other part of an annotation."""

    if isinstance(part, ast.Subscript) and ast.unparse(part.value) == "Literal":
        return tuple(ast.literal_eval(part.slice))

    return ()


def _default(value: ast.expr) -> str:
    """Returns a default as it is written in YAML, or "" if it is None or empty."""

    if isinstance(value, ast.Call) and ast.unparse(value.func).endswith("radians"):
        return f"{_default(value.args[0])} deg"

    if isinstance(value, ast.Tuple):
        items = ", ".join(map(_default, value.elts))

        return f"[{items}]" if len(value.elts) > 1 else items

    constant = ast.literal_eval(value)

    if isinstance(constant, bool):
        return str(constant).lower()

    if isinstance(constant, int | float):
        return str(constant).removesuffix(".0")

    return str(constant or "")
