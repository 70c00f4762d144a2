"""The decay stage, which finds and fits the candidates for some decays in fitted events."""

import numpy as np

from trackreco.core.decay_descriptor import parse_decay
from trackreco.core.errors import InputError
from trackreco.decays.columns import DecayTables
from trackreco.decays.search import DecaySearch
from trackreco.decays.settings import DecaySettings
from trackreco.event_model.events import (
    TRUNCATED_DECAYS,
    Events,
    with_branches,
    without_collections_from,
)
from trackreco.fitting.settings import FitSettings
from trackreco.geometry.detector import Geometry
from trackreco.vertexing.fitters.secondary_fit import DecayTreeNode

ELECTRON_PAIR = [-11, 11]  # The PDG codes of e+ and e-, in ascending order.


def check(geometry: Geometry, settings: DecaySettings) -> None:
    """Raises an InputError if these decays cannot be reconstructed in this geometry."""
    if not settings.decay:
        raise InputError("name a decay, as in -d 'K0S -> pi+ pi-'")
    if not geometry.has_field:
        raise InputError(f"'{geometry.name}' has no field, so it measures no momenta and no masses")
    if settings.origin == "target" and not geometry.target_errors.any():
        raise InputError(f"'{geometry.name}' has no target with a size, to be the origin")
    for text in settings.decay:
        for node in DecayTreeNode(parse_decay(text)).decays():
            codes = sorted(daughter.pdg for daughter in node.particle.daughters)
            if node.particle.is_conversion and codes != ELECTRON_PAIR:
                cause = f"{node.particle.name} has no mass, and can only convert to e+ e-"
                raise InputError(f"in '{text}', {cause}; or state a mass, as in X[1.2 GeV]")
        if neutral := [leaf.name for leaf in parse_decay(text).final_state if leaf.charge == 0]:
            raise InputError(
                f"in '{text}', {neutral[0]} is neutral and leaves no track; "
                f"give its decay too, as in ({neutral[0]} -> ...)"
            )


def decay(
    events: Events, geometry: Geometry, settings: DecaySettings, fitted_with: FitSettings | None
) -> Events:
    """Returns the events with the collection `decay` and those that belong to it.

    Daughters are refitted with the settings that the events were `fitted_with`, if those are known.
    """
    check(geometry, settings)
    # Without their vertices, the events have the target as every mother's origin.
    searched = without_collections_from(events, "vertex") if settings.origin == "target" else events
    search = DecaySearch(searched, geometry, settings, fitted_with)
    tables, entry = DecayTables(geometry, settings), search.vertices.collisions.entry
    with np.errstate(all="ignore"):  # A combination that makes no sense gets NaN, and is cut.
        for channel in settings.channels:
            for candidates in search.candidates(channel.mother):
                tables.add(channel, candidates, entry[candidates.event])
    is_truncated = np.bincount(entry, search.is_truncated, len(events)) > 0
    flags = {TRUNCATED_DECAYS: is_truncated.astype(np.int32)}
    return with_branches(without_collections_from(events, "decay"), flags, **tables.finish(events))
