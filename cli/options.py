"""The options that the subcommands share, and the job that they describe.

The commands import the rest of trackreco only inside their functions, so that `--help` is quick.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click
from click.shell_completion import CompletionItem

from trackreco.core.errors import InputError, InputWarning

from . import progress
from .settings_help import SettingFlag

if TYPE_CHECKING:
    from trackreco.core.yaml_source import YamlDocument
    from trackreco.pipeline.job import Job

Decorator: TypeAlias = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    """Returns one decorator that applies several, as if they were written one above the other."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def setting(stage: str, *names: str, **attributes: Any) -> Decorator:
    """Returns the flag of one of a stage's settings, whose help is taken from that setting."""
    return click.option(*names, cls=SettingFlag, stage=stage, **attributes)


def switch(stage: str, *names: str) -> Decorator:
    """Returns a flag that switches a setting on, and leaves it alone if the flag is absent."""
    return setting(stage, *names, flag_value=True, default=None)


def complete_files(_: object, __: object, typed: str) -> list[CompletionItem]:
    """Lets the shell complete the name of a file."""
    return [CompletionItem(typed, type="file")]


def _complete_geometries(_: object, __: object, typed: str) -> list[CompletionItem]:
    """Completes the name of a built-in detector, or else that of a file."""
    files = (file.name for file in resources.files("trackreco.geometries").iterdir())
    matches = (name for name in files if name.endswith(".yaml") and name.startswith(typed))
    names = sorted(name.removesuffix(".yaml") for name in matches)
    return list(map(CompletionItem, names)) or complete_files(None, None, typed)


def _hide_warnings(_: object, __: object, is_quiet: bool) -> bool:
    """Silences the warnings about inputs if --quiet is given, and returns whether it is."""
    if is_quiet:
        warnings.simplefilter("ignore", InputWarning)
    return is_quiet


def file(*names: str, text: str) -> Decorator:
    """Returns an option that names a file, with `text` as its help."""
    return click.option(*names, metavar="FILE", help=text, shell_complete=complete_files)


inputs = click.argument("inputs", nargs=-1, metavar="[FILE]...", shell_complete=complete_files)
geometry = click.option(
    "-g",
    "--geometry",
    metavar="NAME",
    help="A built-in detector or a YAML file. It wins over the input's.",
    shell_complete=_complete_geometries,
)
quiet = click.option(
    "-q", "--quiet", is_flag=True, callback=_hide_warnings, help="Say nothing but errors."
)
output = _together(
    file(
        "-o",
        "--output",
        text="A ROOT file, by default standard output. FOLDER/ gets parts, and can resume.",
    ),
    click.option(
        "--drop",
        multiple=True,
        metavar="NAME",
        help="Leave out a collection or branch; * matches any text.",
    ),
)
common = _together(
    geometry,
    file("--config", text="Read settings from this YAML file."),
    click.option(
        "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Give any setting."
    ),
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
    "--scheduler",
    metavar="ADDRESS",
    help="Let a Dask cluster do the work: its scheduler's address or file.",
)

# `find` and `fit` inherit these settings from one class, so either stage has their text.
track_model = _together(
    setting("fit", "--momentum", metavar="P"),
    setting("fit", "--alignment-error", metavar="LENGTH"),
)


def parse_pairs(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    """Parses the KEY=VALUE texts of a repeated flag into a dictionary."""
    if wrong := [text for text in texts if "=" not in text.strip("=")]:
        raise InputError(f"{flag} {wrong[0]}: expected KEY=VALUE")
    return {key.strip(): value.strip() for key, _, value in (text.partition("=") for text in texts)}


@contextmanager
def job_for(
    stage: str,
    options: dict[str, Any],
    other_inputs: tuple[str | None, ...] = (),
    **job_fields: Any,
) -> Iterator["Job"]:
    """Yields the job that a command's options describe, and shows its progress meanwhile.

    The options that are not about how to run the job are the stage's settings. `other_inputs` are
    files that no output may replace, and `job_fields` are further fields of the job.
    """
    from trackreco.core.yaml_source import YamlDocument, read_yaml
    from trackreco.pipeline.job import Job

    flags = dict(options)
    job_fields |= {
        key: flags.pop(key)
        for key in ("inputs", "geometry", "threads", "chunk_size", "scheduler")
        if key in flags
    }
    if "output" in flags:
        job_fields["output"] = flags.pop("output") or "-"
        job_fields["drop"] = tuple(name for text in flags.pop("drop") for name in text.split(","))
        if job_fields["output"] == "-" and sys.stdout.isatty():
            raise InputError("the output is a ROOT file: name one with -o, or pipe it on")
    if not flags.pop("quiet"):
        announce_compiling(stage)
    config, assigned = (
        flags.pop("config", None),
        _parse_assignments(stage, flags.pop("assignments", ())),
    )
    given = YamlDocument(
        {key: value for key, value in flags.items() if value not in (None, (), {})},
        "the command line",
    )
    job_fields |= {
        "config": read_yaml(Path(config)) if config else None,
        "other_inputs": (config, *other_inputs),
    }
    job_fields["say"] = lambda text: say(f"{stage}: {text}", options)
    with progress.progress_bar(stage, options["quiet"]) as update:
        yield Job(stage, given=(given, assigned), progress=update, **job_fields)


def _parse_assignments(stage: str, texts: tuple[str, ...]) -> "YamlDocument":
    """Parses the texts of --set into a document of settings, whose values are YAML.

    A key may start with its stage, as in `fit.method`. For `run`, that puts it in the stage's
    section.
    """
    from trackreco.core.yaml_source import YamlDocument, parse_yaml

    values: dict[str, Any] = {}
    for key, text in parse_pairs("--set", texts).items():
        section, _, name = key.removeprefix(f"{stage}.").replace("-", "_").rpartition(".")
        value = parse_yaml(text, f"--set {key}", name).data
        if section and stage == "run" and isinstance(values.setdefault(section, {}), dict):
            values[section][name] = value
        else:
            values[f"{section}.{name}" if section else name] = value
    return YamlDocument(values, "--set")


def announce_compiling(stage: str) -> None:
    """Arranges for the user to be told if kernels have to be compiled."""
    from trackreco.numerics.numba_internals import when_compiling

    when_compiling(
        lambda: click.echo(f"{stage}: compiling for this machine; later runs skip this", err=True)
    )


def say(summary: str, options: dict[str, Any]) -> None:
    """Prints a message to standard error, unless the options have --quiet."""
    if not options["quiet"]:
        click.echo(summary, err=True)


def transform(stage: str, options: dict[str, Any], stages: tuple[str, ...] | None = None) -> None:
    """Runs a command that turns events into events, and prints its summary.

    `stages` are the stages that the command runs, if it is not a stage itself.
    """
    from trackreco.pipeline import runner

    with job_for(stage, options) as job:
        summary = runner.transform(job, (stage,) if stages is None else stages)
    say(summary, options)
