"""The options that the subcommands share, and the job that they describe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click
from click.shell_completion import CompletionItem

from trackreco.errors import InputError

from . import progress

if TYPE_CHECKING:
    from trackreco.documents import Document
    from trackreco.pipeline.job import Job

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


def _files(_: Any, __: Any, typed: str) -> list[CompletionItem]:
    return [CompletionItem(typed, type="file")]


def _geometries(_: Any, __: Any, typed: str) -> list[CompletionItem]:
    files = (file.name for file in resources.files("trackreco.geometries").iterdir())
    names = sorted(name[:-5] for name in files if name.endswith(".yaml") and name.startswith(typed))
    return list(map(CompletionItem, names)) or _files(None, None, typed)


def file(*names: str, text: str) -> Decorator:
    return click.option(*names, metavar="FILE", help=text, shell_complete=_files)


def choice(name: str, choices: str, text: str) -> Decorator:
    """The stage's settings check it, and say more than click would."""
    words = choices.split("|")
    return click.option(
        name,
        metavar=choices if len(choices) < 30 else "NAME",
        help=text,
        shell_complete=lambda _, __, typed: [word for word in words if word.startswith(typed)],
    )


inputs = click.argument("inputs", nargs=-1, metavar="[FILE]...", shell_complete=_files)
geometry = click.option(
    "-g",
    "--geometry",
    metavar="NAME",
    help="A built-in detector or a YAML file. It wins over the input's.",
    shell_complete=_geometries,
)
quiet = click.option("-q", "--quiet", is_flag=True, help="Say nothing but errors.")
output = _together(
    file("-o", "--output", text="By default, standard output. FOLDER/ gets parts, and can resume."),
    click.option(
        "--drop",
        multiple=True,
        metavar="NAME",
        help="Leave out a collection or branch; * matches any text.",
    ),
)
common = _together(
    geometry,
    file("--config", text="Settings, in YAML."),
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
    quiet,
)

scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Of a Dask cluster that does the work, or its file."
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


@contextmanager
def job_for(
    stage: str, options: dict[str, Any], sources: tuple[str | None, ...] = (), **running: Any
) -> Iterator["Job"]:
    """Options that are not about `running` the job are the stage's settings."""
    from trackreco.documents import Document, read_yaml
    from trackreco.pipeline.job import Job

    flags = dict(options)
    running |= {
        key: flags.pop(key)
        for key in ("inputs", "geometry", "threads", "chunk_size", "scheduler")
        if key in flags
    }
    if "output" in flags:
        running["output"] = flags.pop("output") or "-"
        running["drop"] = tuple(name for text in flags.pop("drop") for name in text.split(","))
        if running["output"] == "-" and sys.stdout.isatty():
            raise InputError("the output is a ROOT file: name one with -o, or pipe it on")
    if not flags.pop("quiet"):
        announce_compiling(stage)
    config, assigned = flags.pop("config", None), _assigned(stage, flags.pop("assignments", ()))
    given = Document(
        {key: value for key, value in flags.items() if value not in (None, (), {})},
        "the command line",
    )
    running |= {
        "config": read_yaml(Path(config)) if config else None,
        "sources": (config, *sources),
    }
    running["say"] = lambda text: say(f"{stage}: {text}", options)
    with progress.shown(stage, options["quiet"]) as update:
        yield Job(stage, given=(given, assigned), progress=update, **running)


def _assigned(stage: str, texts: tuple[str, ...]) -> "Document":
    from trackreco.documents import Document, parse_yaml

    values: dict[str, Any] = {}
    for key, text in pairs("--set", texts).items():
        section, _, name = key.removeprefix(f"{stage}.").replace("-", "_").rpartition(".")
        value = parse_yaml(text, f"--set {key}").data
        if section and stage == "run" and isinstance(values.setdefault(section, {}), dict):
            values[section][name] = value
        else:
            values[f"{section}.{name}" if section else name] = value
    return Document(values, "--set")


def announce_compiling(stage: str) -> None:
    from trackreco.jit import when_compiling

    when_compiling(
        lambda: click.echo(f"{stage}: compiling for this machine; later runs skip this", err=True)
    )


def say(summary: str, options: dict[str, Any]) -> None:
    if not options["quiet"]:
        click.echo(summary, err=True)


def transform(stage: str, options: dict[str, Any], stages: tuple[str, ...] | None = None) -> None:
    """`stages` are those that the command runs, if it is not one itself."""
    from trackreco.pipeline import runner

    with job_for(stage, options) as job:
        summary = runner.transform(job, (stage,) if stages is None else stages)
    say(summary, options)
