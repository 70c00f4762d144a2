"""Carries out the job of each command, from its input files or pipes to its result."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from trackreco.core.errors import InputError
from trackreco.event_model.events import Events
from trackreco.geometry.detector import Geometry
from trackreco.io.root.header import Header
from trackreco.io.root.reader import EventReader
from trackreco.io.root.streams import STANDARD, name_of, reading
from trackreco.pipeline import stages
from trackreco.pipeline.cluster import map_on_cluster
from trackreco.pipeline.job import Job, geometry_from, geometry_in
from trackreco.pipeline.output import Step, chain_steps, write
from trackreco.pipeline.sources import ChunkSource, from_files, to_simulate, with_file_in_errors
from trackreco.pipeline.threads import map_in_order

if TYPE_CHECKING:
    from trackreco.evaluation.histograms import EvaluationHistogram

PARTICLES_PER_CHUNK = 20_000  # About so many are simulated at once, unless --chunk-size is given.


def transform(job: Job, names: tuple[str, ...]) -> str:
    """Runs some of find, fit, vertex and decay, writes the events, and returns the summary.

    With no `names` it only copies the events, which is what `merge` does.
    """
    is_run = job.stage == "run"
    layers = stages.layers_of_run(names, job.given) if is_run else dict.fromkeys(names, job.given)
    with job.open_inputs(to_write=True) as reader:
        header, steps = reader.header, []
        for name in names:
            settings = stages.checked_settings(name, header, job.config, layers[name])
            run = stages.bind_stage(name, header, settings)
            header = stages.header_after(header, name, settings)
            steps.append(Step(name, header, settings, run))
        for name in header.mixed - set(stages.SOURCES):
            raise header.mixed_settings_error(name)
        steps = steps or [Step(job.stage, header, None, lambda events: events)]
        work = with_file_in_errors(chain_steps(steps, job.drop, reader.left_out))
        return write(job, steps, from_files(reader, job.chunk_size), work)


def simulate(job: Job, first: int, count: int | None) -> str:
    """Simulates `count` events from the number `first` on, writes them, and returns the summary."""
    from trackreco.simulation.stage import particles_per_event

    header, settings = _prepare_first_stage(job)
    job.protect(settings.hepmc)
    particles = particles_per_event(geometry_in(header, ""), settings)
    events = job.chunk_size or int(PARTICLES_PER_CHUNK / (particles + 1)) + 1
    source = to_simulate(settings.hepmc, first, count, events, PARTICLES_PER_CHUNK)
    steps = [Step("simulate", header, settings, stages.bind_stage("simulate", header, settings))]
    return write(job, steps, source, chain_steps(steps, job.drop))


def import_files(job: Job) -> str:
    """Converts the job's inputs, writes the events, and returns the summary."""
    from trackreco.io.importers.importer import import_file

    header, settings = _prepare_first_stage(job)
    if job.output and job.output.endswith("/"):
        raise InputError(f"{job.output}: import writes one file, and no folder of parts")

    geometry, left_out = geometry_in(header, ""), set[str]()

    def chunks() -> Iterator[Events]:
        """Yields the converted events of each input in turn."""
        for path in job.inputs or [STANDARD]:
            with reading(path) as stream:
                yield from import_file(stream, name_of(path), geometry, settings, left_out)

    steps = [Step("import", header, settings, lambda events: events)]
    source = ChunkSource(None, chunks, chunks, lambda events: events, job.inputs, ())
    return write(job, steps, source, chain_steps(steps, job.drop, left_out))


def evaluate(job: Job, pictures: bool) -> tuple[str, dict[str, Any], list["EvaluationHistogram"]]:
    """Evaluates the job's inputs.

    Returns a title, the figures, and with `pictures` the histograms.
    """
    with job.open_inputs() as reader:
        settings = stages.checked_settings("evaluate", reader.header, job.config, job.given)
        tally_of = stages.bind_stage("evaluate", reader.header, settings, pictures=pictures)
        work = with_file_in_errors(lambda events: (len(events), tally_of(events)))
        source = from_files(reader, job.chunk_size)
        if job.scheduler:
            load, shared = source.load, source.shared_paths()
            results = map_on_cluster(job, lambda piece: work(load(piece)), source.pieces(), shared)
        else:
            results = map_in_order(work, source.chunks(), job.threads)
        tallies = (
            tally for _, tally in job.with_progress(source.total, results, lambda one: one[0])
        )
        total = next(tallies)
        for tally in tallies:
            total.add(tally)
    figures = stages.figures_of(total)
    title = f"{geometry_in(reader.header, '').name}: {figures['events']:,} events"
    if not pictures:
        return title, figures, []
    from trackreco.evaluation.histograms import histograms_of  # `hist` is slow to import.

    return title, figures, histograms_of(total, figures)


def align(job: Job) -> tuple[Geometry, dict[str, Any]]:
    """Aligns the detector with the job's inputs, and returns the new geometry and the figures."""
    with job.open_inputs() as reader:
        settings = stages.checked_settings("align", reader.header, job.config, job.given)
        chunks = (events for _, events in reader.chunks(job.chunk_size))
        job.progress(0, None)
        try:
            return stages.align_chunks(chunks, reader.header, settings)
        except InputError as error:
            raise InputError(f"{name_of(reader.paths[0])}: {error}") from None


def read_one_event(
    job: Job, number: int | None, run: int | None = None
) -> tuple[Geometry, Events | None]:
    """Returns the geometry, and the first event that has this number and run, as far as given.

    If the job has only a geometry and no number is given, the event is None.
    """
    if job.geometry and not job.inputs and number is None:
        job.protect_geometry_files(geometry := geometry_from(job.geometry))
        return geometry, None
    with job.open_inputs() as reader:
        return geometry_in(reader.header, ""), reader.event(number, run)


def simulated_geometry(name: str) -> Geometry:
    """Returns the detector that a file's events were simulated in, with its misalignment."""
    from trackreco.simulation.misalignment import misalign_geometry

    with EventReader([name]) as reader:
        geometry = geometry_in(reader.header, name)
    if (settings := stages.stored_settings(reader.header, "simulate")) is None:
        raise InputError(f"{name_of(name)} was not simulated, so there is no truth")
    return misalign_geometry(geometry, settings.misalign)


def _prepare_first_stage(job: Job) -> tuple[Header, Any]:
    """Prepares `simulate` or `import`, and returns the header of its output and its settings."""
    if job.geometry is None:
        raise InputError("name a detector with -g")
    header = Header(geometry_from(job.geometry))
    job.protect_geometry_files(header.geometry)
    settings = stages.checked_settings(job.stage, header, job.config, job.given)
    return stages.header_after(header, job.stage, settings), settings
