"""The stages by name, and how each gets its settings."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from importlib import import_module, metadata
from types import ModuleType
from typing import Any

from trackreco.documents import Document
from trackreco.errors import InputError, unknown
from trackreco.events import Collection, collection_of
from trackreco.io.header import Header
from trackreco.schema import Model

# In their order. Each is imported when it is needed, which keeps a command's start short.
_STAGES = {
    "simulate": ("simulation.stage", "simulation.presets", "SimulateSettings"),
    "import": ("io.importer", "io.layouts", "ImportSettings"),
    "find": ("finding.stage", "finding.settings", "FindSettings"),
    "fit": ("fitting.stage", "fitting.settings", "FitSettings"),
    "vertex": ("vertexing.stage", "vertexing.stage", "VertexSettings"),
    "decay": ("decays.stage", "decays.settings", "DecaySettings"),
    "evaluate": ("evaluation.stage", "evaluation.settings", "EvaluateSettings"),
    "align": ("alignment.stage", "alignment.settings", "AlignSettings"),
}
NAMES = tuple(_STAGES)
SOURCES, CHAIN = NAMES[:2], NAMES[2:6]
_TO_REFIT = "hit", "mc", "mchit", "track", "trackhit"
_LOOKS_BACK = {"decay": ("fit",), "evaluate": ("fit", "decay")}


def _module_of(stage: str) -> ModuleType:
    return import_module(f"trackreco.{_STAGES[stage][0]}")


def function_of(stage: str, name: str | None = None) -> Callable[..., Any]:
    """The stage itself, or another function of its module."""
    function: Callable[..., Any] = getattr(_module_of(stage), name or stage)
    return function


def model_of(stage: str) -> type[Model]:
    model: type[Model] = getattr(import_module(f"trackreco.{_STAGES[stage][1]}"), _STAGES[stage][2])
    return model


def settings_for(
    stage: str, header: Header, config: Document | None, given: Iterable[Document]
) -> Any:
    """The `layered` settings, checked against the geometry."""
    settings = layered(stage, header, config, given)
    if header.geometry and stage in ("simulate", "find", "fit"):
        header.geometry.require_sensors()
    if check := getattr(_module_of(stage), "check", None):
        check(header.geometry, settings)
    return settings


def layered(stage: str, header: Header, config: Document | None, given: Iterable[Document]) -> Any:
    """Weakest first: the geometry's `defaults:`, a config file, and what is given directly."""
    assert header.geometry is not None
    model, values = model_of(stage), dict[str, Any]()
    files = [header.geometry.document.part("defaults"), *([config] if config else [])]
    for layer in [*(part for file in files for part in parts_for(stage, file)), *given]:
        checked = model.read(layer)
        values |= {key: getattr(checked, key) for key in checked.model_fields_set}
    if stage == "fit" and values.get("momentum") is None:
        values["momentum"] = (header.settings_of("find") or {}).get("momentum")
    return model().model_copy(update=values)


def parts_for(stage: str, file: Document) -> list[Document]:
    """A bare key serves every stage that has it. A stage's own section overrides it."""
    data = {} if file.data is None else file.data
    if not isinstance(data, dict):
        raise file.error("expected settings, as keys with values")
    sections = {key for key in data if key.lower() in NAMES and isinstance(data[key], dict | None)}
    own = {key for key in data.keys() - sections if key.lower() in model_of(stage).model_fields}
    for key in data.keys() - sections - own:
        choices = sorted({name for other in NAMES for name in model_of(other).model_fields})
        if key.lower() not in choices:
            raise file.error(unknown("stage or setting", key, [*NAMES, *choices]), key)
    bare = replace(file, data={key: data[key] for key in own})
    return [bare, *(file.part(key) for key in sections if key.lower() == stage)]


def layers_for(
    names: tuple[str, ...], given: Iterable[Document]
) -> dict[str, tuple[Document, ...]]:
    """What each stage of a run takes of the settings that are given to them all."""
    for name in set(names) - set(CHAIN):
        raise InputError(f"--stages: {unknown('stage', name, CHAIN)}")
    if list(names) != [name for name in CHAIN if name in names]:
        raise InputError(f"--stages: name each once, in the order {', '.join(CHAIN)}")
    layers = {
        name: tuple(part for file in given for part in parts_for(name, file)) for name in names
    }
    for file in given:
        for key, value in file.data.items():
            if not (
                key in names
                if isinstance(value, dict)
                else any(key.lower() in model_of(name).model_fields for name in names)
            ):
                raise file.error(f"none of the stages {', '.join(names)} takes this", key)
    for name in names:
        for layer in layers[name]:
            model_of(name).read(layer)
    return layers


def settings_in(header: Header, stage: str) -> Any:
    """Those that a stage ran with, or None."""
    if stage in header.mixed:
        raise header.mixture(stage)
    stored = header.settings_of(stage)
    return stored and model_of(stage).read(Document(stored, f"the settings of '{stage}'"))


def aligned(chunks: Iterable[Any], header: Header, settings: Any) -> Any:
    """Takes chunks until it has enough tracks. They are refitted as they were fitted."""
    kept, tracks = [], 0
    for events in chunks:
        kept.append(
            events[[f for f in events.fields if f == "event" or collection_of(f) in _TO_REFIT]]
        )
        if (tracks := tracks + len(Collection(events, "track"))) >= settings.max_tracks:
            break
    fitted_with = settings_in(header, "fit") or layered("fit", header, None, ())
    return function_of("align")(kept, header.geometry, settings, fitted_with)


def work_of(stage: str, header: Header, settings: Model, **more: Any) -> Callable[[Any], Any]:
    """A stage as a function of events alone. Some take the settings of earlier stages too."""
    earlier = [settings_in(header, name) for name in _LOOKS_BACK.get(stage, ())]
    function = function_of(stage)
    return lambda events: function(events, header.geometry, settings, *earlier, **more)


@cache
def version() -> str:
    return metadata.version("trackreco")


def after(header: Header, stage: str, settings: Model) -> Header:
    """The header once a stage has run, which forgets its last run and all that followed."""
    later = NAMES[NAMES.index(stage) :]
    done = {"name": stage, "version": version(), "settings": settings.model_dump(mode="json")}
    kept = (earlier for earlier in header.stages if earlier["name"] not in later)
    return replace(header, stages=(*kept, done), mixed=header.mixed - set(later))
