"""Runs stages from files or pipes to a file or a pipe."""

from collections.abc import Iterator
from typing import Any

from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import Events
from trackreco.io.header import Header
from trackreco.io.reader import Reader
from trackreco.io.streams import STANDARD, name_of, reading
from trackreco.pipeline import stages
from trackreco.pipeline.cluster import on_cluster
from trackreco.pipeline.job import Job, geometry_from, geometry_in
from trackreco.pipeline.output import Step, work_of, write
from trackreco.pipeline.sources import Source, from_files, naming_file, to_simulate
from trackreco.pipeline.threads import in_order

PARTICLES_PER_CHUNK = 20_000


def transform(job: Job, names: tuple[str, ...]) -> str:
    """Runs some of find, fit, vertex and decay, and returns their summaries."""
    is_run = job.stage == "run"
    layers = stages.layers_for(names, job.given) if is_run else dict.fromkeys(names, job.given)
    with job.opened() as reader:
        header, steps = reader.header, []
        for name in names:
            settings = stages.settings_for(name, header, job.config, layers[name])
            run, header = (
                stages.work_of(name, header, settings),
                stages.after(header, name, settings),
            )
            steps.append(Step(name, header, settings, run))
        for name in header.mixed - set(stages.SOURCES):
            raise header.mixture(name)
        steps = steps or [Step(job.stage, header, None, lambda events: events)]
        work = naming_file(work_of(steps, job.drop))
        return write(job, steps, from_files(reader, job.chunk_size), work)


def simulate(job: Job, first: int, count: int | None) -> str:
    header, settings = _from_nothing(job)
    job.protect(settings.hepmc)
    each = stages.function_of("simulate", "particles_per_event")(header.geometry, settings)
    events = job.chunk_size or int(PARTICLES_PER_CHUNK / (each + 1)) + 1
    source = to_simulate(settings.hepmc, first, count, events, PARTICLES_PER_CHUNK)
    steps = [Step("simulate", header, settings, stages.work_of("simulate", header, settings))]
    return write(job, steps, source, work_of(steps, job.drop))


def import_files(job: Job) -> str:
    (header, settings), convert = _from_nothing(job), stages.function_of("import", "import_file")
    if job.output and job.output.endswith("/"):
        raise InputError(f"{job.output}: import writes one file, and no folder of parts")

    def chunks() -> Iterator[Events]:
        for path in job.inputs or [STANDARD]:
            with reading(path) as stream:
                yield from convert(stream, name_of(path), header.geometry, settings)

    steps = [Step("import", header, settings, lambda events: events)]
    source = Source(None, chunks, chunks, lambda events: events, job.inputs, ())
    return write(job, steps, source, work_of(steps, job.drop))


def evaluate(job: Job, pictures: bool) -> tuple[str, dict[str, Any], list[Any]]:
    """A title, the figures, and the histograms if `pictures` are wanted."""
    with job.opened() as reader:
        settings = stages.settings_for("evaluate", reader.header, job.config, job.given)
        tally_of = stages.work_of("evaluate", reader.header, settings, pictures=pictures)
        work = naming_file(lambda events: (len(events), tally_of(events)))
        source = from_files(reader, job.chunk_size)
        if job.scheduler:
            load, shared = source.load, source.shared()
            results = on_cluster(job, lambda piece: work(load(piece)), source.pieces(), shared)
        else:
            results = in_order(work, source.chunks(), job.threads)
        tallies = (tally for _, tally in job.counted(source.total, results, lambda one: one[0]))
        total = next(tallies)
        for tally in tallies:
            total.add(tally)
    figures = stages.function_of("evaluate", "figures")(total)
    title = f"{geometry_in(reader.header, '').name}: {figures['events']:,} events"
    if not pictures:
        return title, figures, []
    from trackreco.evaluation.histograms import histograms_of  # its library is slow to import

    return title, figures, histograms_of(total, figures)


def align(job: Job) -> Any:
    with job.opened() as reader:
        settings = stages.settings_for("align", reader.header, job.config, job.given)
        chunks = (events for _, events in reader.chunks(job.chunk_size))
        job.progress(0, None)
        try:
            return stages.aligned(chunks, reader.header, settings)
        except InputError as error:
            raise InputError(f"{name_of(reader.paths[0])}: {error}") from None


def one_event(job: Job, number: int | None) -> tuple[Geometry, Events | None]:
    """The first of this number, or of any. With a geometry alone, there is none."""
    if job.geometry and not job.inputs and number is None:
        job.protect_map(geometry := geometry_from(job.geometry))
        return geometry, None
    with job.opened() as reader:
        return geometry_in(reader.header, ""), reader.event(number)


def simulated_geometry(name: str) -> Geometry:
    """The detector that a file's events went through, misaligned as it was."""
    with Reader([name]) as reader:
        geometry = geometry_in(reader.header, name)
    if (settings := stages.settings_in(reader.header, "simulate")) is None:
        raise InputError(f"{name_of(name)} was not simulated, so there is no truth")
    true: Geometry = stages.function_of("simulate", "misaligned")(geometry, settings.misalign)
    return true


def _from_nothing(job: Job) -> tuple[Header, Any]:
    """The header that a first stage leaves, and its settings."""
    if job.geometry is None:
        raise InputError("name a detector with -g")
    header = Header(geometry_from(job.geometry))
    job.protect_map(header.geometry)
    settings = stages.settings_for(job.stage, header, job.config, job.given)
    return stages.after(header, job.stage, settings), settings
