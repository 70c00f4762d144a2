"""Finds the decays of some events."""

import numpy as np

from trackreco.chains import parse_decay
from trackreco.decays.columns import Tables
from trackreco.decays.search import Search
from trackreco.decays.settings import DecaySettings
from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import TRUNCATED_DECAYS, Events, cleared_from, extended
from trackreco.fitting.settings import FitSettings
from trackreco.vertexing.secondary import Place


def check(geometry: Geometry, settings: DecaySettings) -> None:
    if not settings.decay:
        raise InputError("name a decay, as in -d 'K0S -> pi+ pi-'")
    if not geometry.has_field:
        raise InputError(f"'{geometry.name}' has no field, so it measures no momenta and no masses")
    if settings.origin == "target" and not geometry.target_errors.any():
        raise InputError(f"'{geometry.name}' has no target with a size, to be the origin")
    for text in settings.decay:
        for place in Place(parse_decay(text)).decays():
            codes = sorted(daughter.pdg for daughter in place.particle.daughters)
            if place.particle.converts and codes != [-11, 11]:
                cause = f"{place.particle.name} has no mass, and can only convert to e+ e-"
                raise InputError(f"in '{text}', {cause}; or state a mass, as in X[1.2 GeV]")
        if neutral := [leaf.name for leaf in parse_decay(text).leaves if leaf.charge == 0]:
            raise InputError(
                f"in '{text}', {neutral[0]} is neutral and leaves no track; "
                f"give its decay too, as in ({neutral[0]} -> ...)"
            )


def decay(
    events: Events, geometry: Geometry, settings: DecaySettings, fitted_with: FitSettings | None
) -> Events:
    """Daughters are refitted with the settings of the events' fit, if it is known."""
    check(geometry, settings)
    usable = cleared_from(events, "vertex") if settings.origin == "target" else events
    search, tables = Search(usable, geometry, settings, fitted_with), Tables(geometry, settings)
    entry = search.origins.collisions.entry
    with np.errstate(all="ignore"):  # a combination that makes no sense gets NaN, and is cut
        for channel in settings.channels:
            for found in search.candidates(channel.mother):
                tables.add(channel, found._replace(event=entry[found.event]))
    truncated = np.bincount(entry, search.truncated, len(events)) > 0
    flags = {TRUNCATED_DECAYS: truncated.astype(np.int32)}
    return extended(cleared_from(events, "decay"), flags, **tables.finished(events))
