"""The evaluate stage, which tells how good a reconstruction is.

`evaluate` counts what one chunk of events allows into a `Tally`, against the truth if the events
are simulated. The tallies of all chunks are added, and `figures` turns their sum into plain data.
"""

import numpy as np

from trackreco.decays.settings import DecaySettings
from trackreco.evaluation.accumulators import CountDistribution, Figures, Tally
from trackreco.evaluation.decays import decay_figures, tally_decays
from trackreco.evaluation.hits import residual_figures, tally_residuals, tally_weights
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.plot_inputs import tally_plot_inputs
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.states import state_figures, tally_states
from trackreco.evaluation.tracks import finding_figures, fit_figures, tally_finding, tally_fit
from trackreco.evaluation.vertices import tally_vertices, vertex_figures
from trackreco.event_model.events import Collection, Events
from trackreco.fitting.settings import NO_EXTRA_OUTPUT, SINGLE_HIT_SETTINGS, FitSettings
from trackreco.fitting.stage import fit
from trackreco.geometry.detector import Geometry

# What is changed in the settings of a fit, to repeat it for the residuals of its hits.
RESIDUAL_FIT_SETTINGS = {**NO_EXTRA_OUTPUT, **SINGLE_HIT_SETTINGS, "residuals": True}


def evaluate(
    events: Events,
    geometry: Geometry,
    settings: EvaluateSettings,
    fitted_with: FitSettings | None,
    sought: DecaySettings | None,
    pictures: bool = False,
) -> Tally:
    """Returns the tally of some events. With `pictures`, it has the histograms for plots too.

    `fitted_with` and `sought` are the settings of the events' fit and of their search for decays,
    if those are known. Residuals that the events lack come from a refit with the former.
    """
    tally = Tally()
    hits, tracks, track_hits = (Collection(events, name) for name in ("hit", "track", "trackhit"))
    vertices = Collection(events, "vertex")
    tally.count("events", len(events))
    tally.count("hits", len(hits))
    tally.count("tracks", len(tracks))
    for name, rows in ("hits", hits), ("tracks", tracks), ("vertices", vertices):
        if rows.columns:
            tally.fill("per_event", name, values=CountDistribution(np.diff(rows.offsets)))
    matching = None
    if "mc" in hits and track_hits.columns and tracks.columns:
        matching = TrackMatching(events, geometry)
        tally_finding(tally, matching, settings)
    if "chi2" in tracks:
        tally_fit(tally, tracks, geometry, matching)
        if "weight" in track_hits and hits.columns:
            tally_weights(tally, events, matching)
        has_true_states = matching and matching.has_crossings
        wants_residuals = settings.residuals or pictures or not has_true_states
        if "res_u" in track_hits and hits.columns:
            tally_residuals(tally, events, geometry)
        elif wants_residuals and fitted_with and track_hits.columns and hits.columns:
            refit_settings = fitted_with.model_copy(update=RESIDUAL_FIT_SETTINGS)
            tally_residuals(tally, fit(events, geometry, refit_settings), geometry)
    if (states := Collection(events, "state")).columns and tracks.columns:
        tally_states(tally, states, geometry, matching, fitted_with.at if fitted_with else ())
    if vertices.columns:
        tally_vertices(tally, vertices, matching, settings)
    if (decays := Collection(events, "decay")).columns:
        tally_decays(tally, decays, matching, settings, sought)
    if pictures:
        tally_plot_inputs(tally, events, geometry, matching, settings)
    return tally


def figures(tally: Tally) -> Figures:
    """Returns the figures of a tally as plain data. A figure that is undefined is None."""
    sections = {
        "finding": finding_figures,
        "fit": fit_figures,
        "states": state_figures,
        "residuals": residual_figures,
        "vertex": vertex_figures,
        "decays": decay_figures,
    }
    totals: Figures = {name: tally.counts[name] for name in ("events", "hits", "tracks")}
    totals["per_event"] = tally.summaries("per_event")
    return totals | {
        name: figures_of(tally) for name, figures_of in sections.items() if name in tally.sections
    }
