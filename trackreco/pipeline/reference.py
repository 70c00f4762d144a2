"""Renders the settings and the public functions, as plain text and as Markdown.

`trackreco STAGE --help` and `help(trackreco.STAGE)` show the plain text. The Markdown is the page
docs/reference.md, which `python -m trackreco.pipeline.reference` prints.
"""

import inspect
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from itertools import groupby

from trackreco.core.errors import InputError, InputWarning, Status
from trackreco.pipeline.declarations import DeclaredSetting, declared_functions, declared_settings
from trackreco.pipeline.stage_table import STAGES

PLAIN_WIDTH = 80  # [characters] The width of plain text, unless a terminal has another.


_LINK = re.compile(r"\[([^\]]+)\]\(([^)#]+)[^)]*\)")  # It captures the words and the page.


_INTRODUCTION = """\
# Reference

<!-- `make docs` writes this page from the docstrings in the code. Edit those, and not this. -->

This page lists every setting of every stage, and the Python functions. `trackreco STAGE --help` and
`help(trackreco.fit)` show the same text. [Commands](commands.md) describes the commands themselves.

Any setting can be given as `--set KEY=VALUE`, in a [file](commands.md#settings), or as a keyword
argument in Python, and the common ones have flags. A bare number is in the unit that is listed. A
value may also name its [unit](geometry.md#units), as in `30 um`, and an angle must."""


def flag_help(setting: DeclaredSetting) -> str:
    """Returns the help of a setting's flag: the first sentence of its text, and its choices."""

    paragraph = _LINK.sub(r"\1", next(_blocks(setting.text)))

    sentence = re.split(r"(?<=\.) ", paragraph)[0].replace("`", "")

    return sentence + (f" [{', '.join(setting.choices)}]" if setting.choices else "")


def settings_as_text(stage: str, width: int = PLAIN_WIDTH) -> str:
    """Returns all the settings of a stage as plain text, under the headings of their groups."""

    lines = []

    for group, settings in groupby(declared_settings(stage), lambda setting: setting.group):
        lines += [f"{group.title.replace('`', '') or 'Settings'}:"]

        if group.introduction:
            lines += [*_wrap(group.introduction, 2, width), ""]

        lines += _plain_entries(settings, 2, width)

    return "\n".join(lines).rstrip()


def reference_page() -> str:
    """Returns the whole of docs/reference.md."""

    parts = [_INTRODUCTION]

    for stage in STAGES:
        parts += [f"## {stage}", f"These are the settings of [`{stage}`](commands.md#{stage})."]

        for group, settings in groupby(declared_settings(stage), lambda setting: setting.group):
            if group.title:
                parts += [f"### {group.title}", group.introduction]

            parts += map(_markdown_entry, settings)

    parts += _python_section()

    return "\n\n".join(filter(None, parts)) + "\n"


def _facts(setting: DeclaredSetting) -> str:
    """Returns a setting's choices, unit and default in parentheses, or "" if it has none."""

    facts = []

    if setting.choices:
        how_many = "any" if "CommaSeparated" in setting.types else "one"

        facts.append(f"{how_many} of {', '.join(f'`{word}`' for word in setting.choices)}")

    if setting.unit:
        facts.append(f"in {setting.unit}")

    if "Angle" in setting.types:
        facts.append("an angle with its unit")

    if "bool" in setting.types and not setting.default:
        facts.append("`true` or `false`")

    if setting.default:
        facts.append(f"default `{setting.default}`")

    if setting.is_required:
        facts.append("required")

    return f" ({'; '.join(facts)})" if facts else ""


def _blocks(markdown: str) -> Iterator[str]:
    """Yields the paragraphs and the list items of a text, each as one line."""

    for block in re.split(r"\n\n|\n(?=- )", markdown):
        yield " ".join(block.split())


def _wrap(markdown: str, indent: int, width: int, hanging: int = 0) -> Iterator[str]:
    """Yields Markdown as lines of plain text, in which a link names its page.

    The lines after the first of a paragraph are indented by `hanging` more.
    """

    for block in _blocks(markdown):
        yield from textwrap.wrap(
            _LINK.sub(r"\1 (docs/\2)", block),
            width,
            initial_indent=" " * indent,
            subsequent_indent=" " * (indent + (2 if block.startswith("- ") else hanging)),
            break_long_words=False,
            break_on_hyphens=False,
        )


def _plain_entries(settings: Iterable[DeclaredSetting], indent: int, width: int) -> Iterator[str]:
    """Yields the lines that describe some settings, with an empty line after each setting."""

    for setting in settings:
        yield from _wrap(setting.name + _facts(setting).replace("`", ""), indent, width, hanging=2)

        yield from _wrap(setting.text, indent + 4, width)

        yield ""

        yield from _plain_entries(setting.keys, indent + 4, width)


def _markdown_entry(setting: DeclaredSetting) -> str:
    """Returns a setting as an item of a Markdown list, with its keys as a list within it."""

    body = "\n\n".join([setting.text, *map(_markdown_entry, setting.keys)])

    return f"- **`{setting.name}`**{_facts(setting)}\n\n{textwrap.indent(body, '  ')}"


def _python_section() -> Iterator[str]:
    """Yields the paragraphs about the public names of the package."""

    yield "## Python"

    yield "These are the public names of `trackreco`. The modules inside it are not public."

    for name, arguments, text in declared_functions():
        yield f"### trackreco.{name}"

        yield f"`{name}({arguments})`"

        yield text

        if name in STAGES:
            yield f"Its settings are those of the stage [`{name}`](#{name})."

    for public_class in InputError, InputWarning, Status:
        yield f"### trackreco.{public_class.__name__}"

        yield inspect.getdoc(public_class) or ""

    rows = (f"| {status.value} | `{status.name}` |" for status in Status)

    yield "\n".join(["| `track_status` | Name |", "|---|---|", *rows])


if __name__ == "__main__":
    sys.stdout.buffer.write(reference_page().encode())
