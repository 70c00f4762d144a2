"""The command `trackreco info`, which describes a ROOT file or a geometry."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from trackreco.geometry.detector import Geometry


@click.command("info")
@click.argument(
    "names",
    nargs=-1,
    metavar="[FILE|GEOMETRY]...",
    type=click.Path(readable=False, allow_dash=True),
)
@click.option(
    "-g", "--geometry", multiple=True, metavar="NAME", help="A built-in detector or a YAML file."
)
@click.option("--yaml", is_flag=True, help="Print a geometry's YAML, to start your own from.")
@click.option("--truth", is_flag=True, help="Print the YAML of the detector that was simulated.")
def command(names: tuple[str, ...], geometry: tuple[str, ...], yaml: bool, truth: bool) -> None:
    """Describes a ROOT file or a geometry, and checks the geometry whole.

    \b
    Examples:
      trackreco info fitted.root
      trackreco info telescope --yaml > mine.yaml
    """
    from trackreco.io.geometry.files import load_geometry

    for name in (*names, *geometry) or ["-"]:
        if truth:
            click.echo(_true_yaml(name), nl=False)
        elif yaml:
            click.echo(_geometry_yaml(name), nl=False)
        else:
            click.echo(
                "\n".join(
                    _describe_file(name)
                    if _holds_events(name)
                    else _describe_geometry(load_geometry(name))
                )
            )


def _holds_events(name: str) -> bool:
    """Tells whether a name stands for events, in a file, a folder or a pipe, and not for a
    geometry.
    """
    from trackreco.io.root.partitioned_dataset import INDEX
    from trackreco.io.root.trees import is_root_file

    if (Path(name) / INDEX).exists():
        return True
    return name == "-" or name.endswith(".root") or Path(name).is_fifo() or is_root_file(name)


def _geometry_yaml(name: str) -> str:
    """Returns the YAML of a geometry. That of a built-in detector keeps its comments."""
    from trackreco.io.geometry.files import built_in_geometries, geometry_yaml
    from trackreco.pipeline.job import geometry_from

    if file := built_in_geometries().get(name):
        return str(file.read_text("utf-8"))
    return geometry_yaml(geometry_from(name))


def _true_yaml(name: str) -> str:
    """Returns the YAML of the detector that a file was simulated in, with its misalignment."""
    from trackreco.io.geometry.files import geometry_yaml
    from trackreco.pipeline.runner import simulated_geometry

    return geometry_yaml(simulated_geometry(name))


def _describe_file(name: str) -> Iterator[str]:
    """Yields the lines that describe a file: its branches, digest, stages and geometry."""
    from collections import Counter

    from trackreco.event_model.events import COLLECTIONS, Collection, collection_of
    from trackreco.io.root.digest import EventDigest
    from trackreco.io.root.reader import EventReader

    with EventReader([name]) as reader:
        rows, columns, digest = Counter[str](), {}, EventDigest()
        for _, events in reader.chunks():
            digest.add(events)
            for collection in (Collection(events, each) for each in COLLECTIONS):
                rows[collection.name] += len(collection)
                columns[collection.name] = collection.columns
    yield f"events:    {reader.entries:,}"
    for each in filter(columns.get, columns):
        yield f"  {each} ({rows[each]:,}): {' '.join(columns[each])}"
    yield f"  other branches: {' '.join(b for b in reader.types if not collection_of(b))}"
    yield f"digest:    {digest}"
    for stage in reader.header.stages:
        settings = " ".join(
            f"{key}={json.dumps(value)}"
            for key, value in stage["settings"].items()
            if value is not None
        )
        yield f"stage:     {stage['name']} {stage['version']}: {settings}"
    yield from (
        _describe_geometry(reader.header.geometry)
        if reader.header.geometry
        else ["geometry:  none; give one with -g"]
    )


def _describe_geometry(geometry: "Geometry") -> Iterator[str]:
    """Yields the lines that describe a geometry."""
    from trackreco.pipeline.description import describe_geometry

    for label, text in describe_geometry(geometry).items():
        yield f"{label + ':':<11}{text}"
