"""The options that the subcommands share, and the job that they describe."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from trackreco.errors import InputError

if TYPE_CHECKING:
    from trackreco.documents import Document
    from trackreco.pipeline.runner import Job

Decorator: TypeAlias = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def switch(name: str, text: str) -> Decorator:
    """A flag that leaves its setting alone unless it is given."""
    return click.option(name, flag_value=True, default=None, help=text)


inputs = click.argument("inputs", nargs=-1, metavar="[FILE]...")
output = _together(
    click.option("-o", "--output", metavar="FILE", help="By default, standard output."),
    click.option(
        "--drop",
        multiple=True,
        metavar="NAME",
        help="Leave out a collection or branch; * matches any text.",
    ),
)
common = _together(
    click.option(
        "-g",
        "--geometry",
        metavar="NAME",
        help="A built-in detector or a YAML file. It wins over the input's.",
    ),
    click.option("--config", metavar="FILE", help="Settings, in YAML."),
    click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Any setting."),
    click.option(
        "-j",
        "--threads",
        type=click.IntRange(1, 1024),
        default=1,
        metavar="N",
        help="How many threads work.",
    ),
    click.option(
        "--chunk-size",
        type=click.IntRange(1),
        metavar="N",
        help="How many events are held at once.",
    ),
    click.option("-q", "--quiet", is_flag=True, help="Say nothing but errors."),
)
track_model = _together(
    click.option("--momentum", metavar="P", help="Of every track, where no field measures it."),
    click.option(
        "--alignment-error",
        metavar="LENGTH",
        help="How far planes may be out of place, such as 30um.",
    ),
)


def pairs(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    if wrong := [text for text in texts if "=" not in text.strip("=")]:
        raise InputError(f"{flag} {wrong[0]}: expected KEY=VALUE")
    return {key.strip(): value.strip() for key, _, value in (text.partition("=") for text in texts)}


def make_job(stage: str, options: dict[str, Any]) -> "Job":
    """Options that are not about running the job are the stage's settings."""
    from trackreco.documents import Document, read_yaml
    from trackreco.pipeline.runner import Job

    flags = dict(options)
    running: dict[str, Any] = {
        key: flags.pop(key)
        for key in ("inputs", "geometry", "threads", "chunk_size")
        if key in flags
    }
    if "output" in flags:
        running["output"] = flags.pop("output") or "-"
        running["drop"] = tuple(name for text in flags.pop("drop") for name in text.split(","))
        if running["output"] == "-" and sys.stdout.isatty():
            raise InputError("the output is a ROOT file: name one with -o, or pipe it on")
    if not flags.pop("quiet"):
        _announce_compiling(stage)
    config, assigned = flags.pop("config"), _assigned(stage, flags.pop("assignments"))
    given = Document(
        {key: value for key, value in flags.items() if value not in (None, (), {})},
        "the command line",
    )
    return Job(
        stage,
        config=read_yaml(Path(config)) if config else None,
        given=(given, assigned),
        **running,
    )


def _assigned(stage: str, texts: tuple[str, ...]) -> "Document":
    from trackreco.documents import Document, parse_yaml

    values = {}
    for key, text in pairs("--set", texts).items():
        values[key.removeprefix(f"{stage}.").replace("-", "_")] = parse_yaml(
            text, f"--set {key}"
        ).data
    return Document(values, "--set")


def _announce_compiling(stage: str) -> None:
    from trackreco.jit import when_compiling

    when_compiling(
        lambda: click.echo(f"{stage}: compiling for this machine; later runs skip this", err=True)
    )


def say(summary: str, options: dict[str, Any]) -> None:
    if not options["quiet"]:
        click.echo(summary, err=True)


def transform(stage: str, options: dict[str, Any]) -> None:
    from trackreco.pipeline import runner

    say(runner.transform(make_job(stage, options)), options)
