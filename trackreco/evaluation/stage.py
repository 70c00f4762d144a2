"""Evaluates events, chunk by chunk, and turns the total into figures."""

from typing import Any

import numpy as np

from trackreco.decays.settings import DecaySettings
from trackreco.detector.geometry import Geometry
from trackreco.evaluation import decays, states, tracks, vertices
from trackreco.evaluation.hits import tally_residuals, tally_weights
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.spectra import tally_spectra
from trackreco.evaluation.tally import Tally
from trackreco.events import Collection, Events
from trackreco.fitting.settings import HIT_BY_HIT, STATE_ALONE, FitSettings
from trackreco.fitting.stage import fit

FOR_RESIDUALS = {**STATE_ALONE, **HIT_BY_HIT, "residuals": True}


def evaluate(
    events: Events,
    geometry: Geometry,
    settings: EvaluateSettings,
    fitted_with: FitSettings | None,
    sought: DecaySettings | None,
    pictures: bool = False,
) -> Tally:
    """Residuals that the events lack come from a refit with the settings of their fit."""
    tally = Tally()
    hits, found, links = (Collection(events, name) for name in ("hit", "track", "trackhit"))
    tally.count("events", len(events))
    tally.count("hits", len(hits))
    tally.count("tracks", len(found))
    for name, rows in ("hits", hits), ("tracks", found), ("vertices", Collection(events, "vertex")):
        if rows.columns:
            tally.fill("per_event", name, values=np.diff(rows.offsets).astype(float))
    truth = Matching(events, geometry) if "mc" in hits and links.columns and found.columns else None
    if truth:
        tracks.tally_finding(tally, truth, settings)
    if "chi2" in found:
        tracks.tally_fit(tally, found, geometry, truth)
        if "weight" in links and hits.columns:
            tally_weights(tally, events, truth)
        wanted = settings.residuals or pictures or not (truth and truth.has_crossings)
        if "res_u" in links and hits.columns:
            tally_residuals(tally, events, geometry)
        elif wanted and fitted_with and links.columns and hits.columns:
            again = fitted_with.model_copy(update=FOR_RESIDUALS)
            tally_residuals(tally, fit(events, geometry, again), geometry)
    if (rows := Collection(events, "state")).columns and found.columns:
        states.tally_states(tally, rows, geometry, truth, fitted_with.at if fitted_with else ())
    if (rows := Collection(events, "vertex")).columns:
        vertices.tally_vertices(tally, rows, truth, settings)
    if (rows := Collection(events, "decay")).columns:
        decays.tally_decays(tally, rows, truth, settings, sought)
    if pictures:
        tally_spectra(tally, events, geometry, truth, settings)
    return tally


def figures(tally: Tally) -> dict[str, Any]:
    """As plain data. A figure that is undefined is None."""
    sections = {
        "finding": tracks.finding_figures,
        "fit": tracks.fit_figures,
        "states": states.state_figures,
        "residuals": lambda t: dict(
            sorted(t.summaries("residuals").items(), key=lambda item: int(item[0]))
        ),
        "vertex": vertices.vertex_figures,
        "decays": decays.decay_figures,
    }
    totals: dict[str, Any] = {name: tally.counts[name] for name in ("events", "hits", "tracks")}
    totals["per_event"] = tally.summaries("per_event")
    return totals | {
        name: build(tally) for name, build in sections.items() if name in tally.sections
    }
