"""Looks up the stages by name, and gathers the settings of each.

A stage's settings come in layers, each a YAML document or a dictionary of flags or keywords. Every
layer is checked by itself, so that an error names its file and line, and later layers override
earlier ones. A stage is imported only when it is needed, which keeps a command's start short.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from importlib import import_module, metadata
from types import ModuleType
from typing import TYPE_CHECKING, Any

from trackreco.core.errors import InputError, unknown_name_message, warn
from trackreco.core.schema import StrictModel
from trackreco.core.yaml_source import YamlDocument
from trackreco.event_model.events import Collection, Events, collection_of
from trackreco.geometry.detector import Geometry
from trackreco.io.root.header import Header
from trackreco.pipeline.stage_table import STAGES

if TYPE_CHECKING:
    from trackreco.alignment.settings import AlignSettings

NAMES = tuple(STAGES)
SOURCES = "simulate", "import"  # The stages that make events from something else.
CHAIN = "find", "fit", "vertex", "decay"  # The stages that turn events into events.
# The collections that a refit reads.
_REFIT_COLLECTIONS = ("hit", "mc", "mchit", "track", "trackhit")
# The stages that take the settings of earlier stages as further arguments.
_EARLIER_SETTINGS = {"decay": ("fit",), "evaluate": ("fit", "decay")}


def _module_of(stage: str) -> ModuleType:
    """Imports the module that has a stage's function."""
    return import_module(f"trackreco.{STAGES[stage].module}")


def function_of(stage: str) -> Callable[..., Any]:
    """Returns the function of a stage, which has the stage's name."""
    function: Callable[..., Any] = getattr(_module_of(stage), stage)
    return function


def settings_class_of(stage: str) -> type[StrictModel]:
    """Imports the class of a stage's settings."""
    module = import_module(f"trackreco.{STAGES[stage].settings_module}")
    settings_class: type[StrictModel] = getattr(module, STAGES[stage].settings_class)
    return settings_class


def checked_settings(
    stage: str, header: Header, config: YamlDocument | None, given: Iterable[YamlDocument]
) -> Any:
    """Returns a stage's `layered_settings`, once they are checked against the geometry."""
    settings = layered_settings(stage, header, config, given)
    if header.geometry and stage in ("simulate", "find", "fit"):
        header.geometry.require_sensors()
    if check := getattr(_module_of(stage), "check", None):
        check(header.geometry, settings)
    return settings


def layered_settings(
    stage: str, header: Header, config: YamlDocument | None, given: Iterable[YamlDocument]
) -> Any:
    """Returns a stage's settings, merged from all their layers.

    From weakest to strongest, those are the class's defaults, the geometry's `defaults:`, the
    `config` file, and the documents that are `given` directly. A fit without a momentum takes the
    one that `find` ran with.
    """
    assert header.geometry is not None
    settings_class, defaults = settings_class_of(stage), header.geometry.document.part("defaults")
    values = _merged_values(settings_class, layers_in_file(stage, defaults))
    if header.geometry.is_from_header and values.pop("hepmc", None):
        warn(
            str(defaults.error("'hepmc' is ignored, as a ROOT file must not name another to read"))
        )
    values |= _merged_values(settings_class, layers_in_file(stage, config) if config else [])
    values |= _merged_values(settings_class, given)
    if stage == "fit" and values.get("momentum") is None:
        inherited = {"momentum": (header.settings_of("find") or {}).get("momentum")}
        document = YamlDocument(inherited, "the input's settings of 'find'")
        values["momentum"] = settings_class.read(document).model_dump()["momentum"]
    return settings_class().model_copy(update=values)


def _merged_values(
    settings_class: type[StrictModel], layers: Iterable[YamlDocument]
) -> dict[str, Any]:
    """Checks each layer, and returns the settings that they give, of which the last one wins."""
    checked = map(settings_class.read, layers)
    return {key: getattr(layer, key) for layer in checked for key in layer.model_fields_set}


def layers_in_file(stage: str, file: YamlDocument) -> list[YamlDocument]:
    """Returns the layers that a file of settings has for one stage, the weakest first.

    A bare key serves every stage that has it, and the stage's own section overrides it. A key that
    no stage has is refused.
    """
    data = {} if file.data is None else file.data
    if not isinstance(data, dict):
        raise file.error("expected settings, as keys with values")
    sections = {key for key in data if key.lower() in NAMES and isinstance(data[key], dict | None)}
    own = {
        key
        for key in data.keys() - sections
        if key.lower() in settings_class_of(stage).model_fields
    }
    for key in data.keys() - sections - own:
        choices = sorted(
            {name for other in NAMES for name in settings_class_of(other).model_fields}
        )
        if key.lower() not in choices:
            raise file.error(unknown_name_message("stage or setting", key, [*NAMES, *choices]), key)
    bare = replace(file, data={key: data[key] for key in own})
    return [bare, *(file.part(key) for key in sections if key.lower() == stage)]


def layers_of_run(
    names: tuple[str, ...], given: Iterable[YamlDocument]
) -> dict[str, tuple[YamlDocument, ...]]:
    """Returns the layers that each stage of `trackreco run` takes from the settings given to all.

    It refuses stages that are unknown or out of order, and settings that none of them takes.
    """
    for name in set(names) - set(CHAIN):
        raise InputError(f"--stages: {unknown_name_message('stage', name, CHAIN)}")
    if list(names) != [name for name in CHAIN if name in names]:
        raise InputError(f"--stages: name each once, in the order {', '.join(CHAIN)}")
    layers = {
        name: tuple(part for file in given for part in layers_in_file(name, file)) for name in names
    }
    for file in given:
        for key, value in file.data.items():
            if not (
                key in names
                if isinstance(value, dict)
                else any(key.lower() in settings_class_of(name).model_fields for name in names)
            ):
                raise file.error(f"none of the stages {', '.join(names)} takes this", key)
    for name in names:
        for layer in layers[name]:
            settings_class_of(name).read(layer)
    return layers


def stored_settings(header: Header, stage: str) -> Any:
    """Returns the settings that a stage ran with, or None if it has not run."""
    if stage in header.mixed:
        raise header.mixed_settings_error(stage)
    if (stored := header.settings_of(stage)) is None:
        return None
    return settings_class_of(stage).read(YamlDocument(stored, f"the input's settings of '{stage}'"))


def align_chunks(
    chunks: Iterable[Events], header: Header, settings: "AlignSettings"
) -> tuple[Geometry, dict[str, Any]]:
    """Aligns the detector, and returns the aligned geometry and the figures.

    It takes chunks until it has enough tracks, which are refitted with the settings of their fit.
    """
    kept, tracks = [], 0
    for events in chunks:
        kept.append(
            events[
                [f for f in events.fields if f == "event" or collection_of(f) in _REFIT_COLLECTIONS]
            ]
        )
        if (tracks := tracks + len(Collection(events, "track"))) >= settings.max_tracks:
            break
    fitted_with = stored_settings(header, "fit") or layered_settings("fit", header, None, ())
    geometry, figures = function_of("align")(kept, header.geometry, settings, fitted_with)
    return geometry, figures


def figures_of(tally: Any) -> dict[str, Any]:
    """Returns the figures for the tally that the stage `evaluate` has made of some events."""
    from trackreco.evaluation.stage import figures

    return figures(tally)


def bind_stage(
    stage: str, header: Header, settings: StrictModel, **more: Any
) -> Callable[[Any], Any]:
    """Binds a stage to its geometry and settings, and returns it as a function of a chunk alone."""
    earlier = [stored_settings(header, name) for name in _EARLIER_SETTINGS.get(stage, ())]
    function = function_of(stage)
    return lambda events: function(events, header.geometry, settings, *earlier, **more)


@cache
def version() -> str:
    """Returns the installed version of trackreco."""
    return metadata.version("trackreco")


def header_after(header: Header, stage: str, settings: StrictModel) -> Header:
    """Returns the header once a stage has run.

    The header forgets any earlier run of that stage, and all the stages that follow it.
    """
    later = NAMES[NAMES.index(stage) :]
    done = {"name": stage, "version": version(), "settings": settings.model_dump(mode="json")}
    kept = (earlier for earlier in header.stages if earlier["name"] not in later)
    return replace(header, stages=(*kept, done), mixed=header.mixed - set(later))
