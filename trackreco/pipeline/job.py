"""What a command is asked to do, and the opening of its inputs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from trackreco.core.errors import InputError
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import built_in_geometries, load_geometry
from trackreco.io.root.header import Header
from trackreco.io.root.reader import EventReader
from trackreco.io.root.streams import STANDARD, check_outputs, name_of
from trackreco.io.root.trees import is_root_file
from trackreco.pipeline import stages

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """All that one command is asked to do: its inputs, outputs and settings, and how to run it."""

    stage: str  # The name of the command, which is a stage or one such as "run" or "merge".
    inputs: tuple[str, ...] = ()  # The paths of the events. With none, it reads standard input.
    output: str | None = None  # A ROOT file, or a folder of parts if it ends with a slash.
    reports: tuple[str, ...] = ()  # The paths of its other outputs.
    other_inputs: tuple[str | None, ...] = ()  # The paths of its other inputs, such as --config.
    geometry: str | None = None  # The value of -g.
    config: YamlDocument | None = None  # The content of the file that --config names.
    given: tuple[YamlDocument, ...] = ()  # The settings of the flags, and then those of --set.
    drop: tuple[str, ...] = ()  # The patterns of the branches to leave out.
    threads: int = 1  # How many threads work on chunks.
    chunk_size: int | None = None  # The events in a chunk, or None to choose by their size.
    scheduler: str | None = None  # The address or the file of a Dask scheduler.
    # It is called with the number of events that are done, and their total if that is known.
    progress: Callable[[int, int | None], None] = lambda done, total: None
    say: Callable[[str], None] = lambda text: None  # It shows a message to the user.

    def __post_init__(self) -> None:
        """Refuses an empty scheduler address, and outputs that would destroy data."""
        if self.scheduler == "":
            raise InputError("--scheduler: the address is empty")
        is_built_in = self.geometry in built_in_geometries()
        self.protect(
            STANDARD, *self.inputs, *self.other_inputs, None if is_built_in else self.geometry
        )
        for path in filter(is_root_file, self.reports):
            raise InputError(f"{path}: that would overwrite a ROOT file")

    def protect(self, *inputs: str | None) -> None:
        """Refuses outputs that would take the place of these inputs, or of each other."""
        check_outputs([*filter(None, [self.output]), *self.reports], [*filter(None, inputs)])

    def protect_geometry_files(self, geometry: Geometry | None) -> None:
        """Refuses outputs that would take the place of the geometry's field map or its tables."""
        if geometry and geometry.field_map:
            self.protect(str(geometry.field_map.path))
        if geometry:
            self.protect(*(str(table.path) for table in geometry.tables.values() if table.path))

    @contextmanager
    def open_inputs(self, to_write: bool = False) -> Iterator[EventReader]:
        """Opens and checks the inputs, and yields their reader, whose events may be `to_write`.

        The settings are checked first, since the input may be a pipe that takes long to arrive.
        """
        for layer in self.given if self.stage in stages.NAMES else ():
            stages.settings_class_of(self.stage).read(layer)
        with EventReader(
            self.inputs, geometry_from(self.geometry) if self.geometry else None, to_write
        ) as reader:
            self.protect(*reader.paths)
            self.protect_geometry_files(reader.header.geometry)
            if self.stage != "merge":
                geometry_in(reader.header, name_of(reader.paths[0]))
            yield reader

    def with_progress(
        self, total: int | None, results: Iterable[T], events: Callable[[T], int]
    ) -> Iterator[T]:
        """Yields the results, and reports the progress.

        `events` gives a result's number of events.
        """
        self.progress(done := 0, total)
        for result in results:
            self.progress(done := done + events(result), total)
            yield result
        self.progress(done, done)


def geometry_from(name: str) -> Geometry:
    """Returns a built-in detector, that of a YAML file, or the one that a ROOT file carries."""
    if not name.endswith((".root", "/")):
        return load_geometry(name)
    with EventReader([name]) as reader:
        return geometry_in(reader.header, name)


def geometry_in(header: Header, source: str) -> Geometry:
    """Returns the header's geometry, and refuses the input named `source` if it carries none."""
    if header.geometry is None:
        raise InputError(f"{source} carries no geometry; give one with -g")
    return header.geometry
