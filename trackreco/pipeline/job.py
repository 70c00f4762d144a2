"""What a command is asked to do, and the opening of its inputs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from trackreco.detector.geometry import Geometry
from trackreco.documents import Document
from trackreco.errors import InputError
from trackreco.io.geometries import built_in_geometries, load_geometry
from trackreco.io.header import Header
from trackreco.io.reader import Reader
from trackreco.io.streams import STANDARD, check_outputs, name_of
from trackreco.io.trees import is_root_file
from trackreco.pipeline import stages

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    stage: str
    inputs: tuple[str, ...] = ()
    output: str | None = None  # a ROOT file, or a folder of them if it ends with a slash
    reports: tuple[str, ...] = ()  # its other outputs
    sources: tuple[str | None, ...] = ()  # its other inputs
    geometry: str | None = None
    config: Document | None = None
    given: tuple[Document, ...] = ()
    drop: tuple[str, ...] = ()
    threads: int = 1
    chunk_size: int | None = None
    scheduler: str | None = None
    progress: Callable[[int, int | None], None] = lambda done, total: None
    say: Callable[[str], None] = lambda text: None

    def __post_init__(self) -> None:
        if self.scheduler == "":
            raise InputError("--scheduler: the address is empty")
        is_built_in = self.geometry in built_in_geometries()
        self.protect(STANDARD, *self.inputs, *self.sources, None if is_built_in else self.geometry)
        for path in filter(is_root_file, self.reports):
            raise InputError(f"{path}: that would overwrite a ROOT file")

    def protect(self, *inputs: str | None) -> None:
        """Refuses outputs that would take the place of these inputs, or of each other."""
        check_outputs([*filter(None, [self.output]), *self.reports], [*filter(None, inputs)])

    def protect_map(self, geometry: Geometry | None) -> None:
        if geometry and geometry.field_map:
            self.protect(str(geometry.field_map.path))

    @contextmanager
    def opened(self) -> Iterator[Reader]:
        """What can be checked without the input is checked first, since a pipe may take long."""
        for layer in self.given if self.stage in stages.NAMES else ():
            stages.model_of(self.stage).read(layer)
        with Reader(self.inputs, geometry_from(self.geometry) if self.geometry else None) as reader:
            self.protect(*reader.paths)
            self.protect_map(reader.header.geometry)
            if self.stage != "merge":
                geometry_in(reader.header, name_of(reader.paths[0]))
            yield reader

    def counted(
        self, total: int | None, results: Iterable[T], events: Callable[[T], int]
    ) -> Iterator[T]:
        """Shows the progress, by the `events` of each result."""
        self.progress(done := 0, total)
        for result in results:
            self.progress(done := done + events(result), total)
            yield result
        self.progress(done, done)


def geometry_from(name: str) -> Geometry:
    """A built-in detector, a YAML file, or the geometry that a ROOT file carries."""
    if not name.endswith((".root", "/")):
        return load_geometry(name)
    with Reader([name]) as reader:
        return geometry_in(reader.header, name)


def geometry_in(header: Header, source: str) -> Geometry:
    if header.geometry is None:
        raise InputError(f"{source} carries no geometry; give one with -g")
    return header.geometry
