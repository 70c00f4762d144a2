"""Fills the histograms that the plots of an evaluation need, beyond its figures."""

import numpy as np
from scipy.special import chdtrc

from trackreco.core.errors import Status
from trackreco.evaluation.accumulators import Tally
from trackreco.evaluation.auto_histograms import MEV_PER_GEV, MICRONS_PER_MM, FineAxis
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.tracks import true_crossings
from trackreco.event_model.events import MOMENTUM, POSITION, Collection, Events
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import FloatArray

# The quantities against which others are plotted.
KINEMATIC_AXES = {
    "momentum": FineAxis("p [GeV/c]", 0.01, "log"),
    "angle": FineAxis("angle to the beam [deg]", 0.05),
}
# The axis of each residual, and the factor that converts the residual to its unit.
RESIDUAL_AXES = {
    "dp_over_p": (FineAxis("δp/p [%]", 0.02, "asinh"), 100),
    "u": (FineAxis("δu [µm]", 0.02, "asinh"), MICRONS_PER_MM),
    "du": (FineAxis("δ(du/dw) [mrad]", 0.02, "asinh"), 1e3),
}
PROBABILITY_AXIS, BETA_AXIS = FineAxis("χ² probability", 0.02), FineAxis("β", 0.002)
ALPHA_AXIS, QT_AXIS = FineAxis("α", 0.005), FineAxis("qT [MeV/c]", 0.5)  # Of the Armenteros plot.
MAX_PROBABILITY = 1 - 1e-9  # It keeps a probability of 1 inside the last bin.


def tally_plot_inputs(
    tally: Tally,
    events: Events,
    geometry: Geometry,
    matching: TrackMatching | None,
    settings: EvaluateSettings,
) -> None:
    """Fills the histograms of efficiencies, tracks, vertices and decays that the events allow."""
    tracks, vertices, decays = (Collection(events, name) for name in ("track", "vertex", "decay"))
    if matching and "px" in matching.particles:
        findable, found = matching.findable(settings), matching.found()
        momenta = matching.particles.matrix(MOMENTUM)
        for name, values in _momentum_and_angle(momenta, geometry).items():
            tally.fill_histogram(
                ("efficiency", name),
                (KINEMATIC_AXES[name], values[findable]),
                (FineAxis("found", 1), found[findable]),
            )
    if "chi2" in tracks:
        _tally_track_spectra(tally, tracks, geometry)
        if matching and matching.has_crossings and "px" in matching.particles:
            _tally_resolutions(tally, tracks, geometry, matching)
    if vertices.columns:
        for name in POSITION:
            axis = FineAxis(f"{name} [mm]", 1e-3)
            tally.fill_histogram(("vertex", name), (axis, vertices.numbers(name)))
        axis = FineAxis("tracks", 1)
        tally.fill_histogram(("vertex", "tracks"), (axis, vertices.numbers("ntracks")))
    if "alpha" in decays:
        alpha, qt = decays.matrix(("alpha", "qt"))[decays.integers("parent") < 0].T
        tally.fill_histogram(("armenteros",), (ALPHA_AXIS, alpha), (QT_AXIS, MEV_PER_GEV * qt))


def _momentum_and_angle(momenta: FloatArray, geometry: Geometry) -> dict[str, FloatArray]:
    """Returns the size of each momentum, and its angle to the beam in degrees."""
    pt = np.linalg.norm(np.cross(momenta, geometry.beam_axis), axis=1)
    angle = np.degrees(np.arctan2(pt, momenta @ geometry.beam_axis))
    return {"momentum": np.linalg.norm(momenta, axis=1), "angle": angle}


def _tally_track_spectra(tally: Tally, tracks: Collection, geometry: Geometry) -> None:
    """Fills the χ² probability, the momentum, the angle and the β of fitted tracks."""
    is_good = tracks.integers("status") == Status.GOOD
    ndf, chi2 = tracks.matrix(("ndf", "chi2"))[is_good & (tracks.numbers("ndf") > 0)].T
    probability = chdtrc(ndf, chi2).clip(max=MAX_PROBABILITY)
    tally.fill_histogram(("probability",), (PROBABILITY_AXIS, probability))
    fitted = _momentum_and_angle(tracks.matrix(MOMENTUM), geometry)
    for name in ("momentum", "angle") if geometry.has_field else ("angle",):
        tally.fill_histogram(("tracks", name), (KINEMATIC_AXES[name], fitted[name]))
    if "beta" in tracks:
        beta = BETA_AXIS, tracks.numbers("beta")
        if geometry.has_field:
            tally.fill_histogram(("beta",), (KINEMATIC_AXES["momentum"], fitted["momentum"]), beta)
        else:
            tally.fill_histogram(("beta",), beta)


def _tally_resolutions(
    tally: Tally, tracks: Collection, geometry: Geometry, matching: TrackMatching
) -> None:
    """Fills the residuals of the tracks at their first hits, against true momentum and angle."""
    is_chosen, crossings = true_crossings(tracks, matching)
    names = "qop", "u", "du"
    qop, u, du = tracks.matrix(names)[is_chosen].T
    true_qop, true_u, true_du = matching.crossings.matrix(names)[crossings].T
    if geometry.has_field:
        residuals = {"dp_over_p": np.abs(true_qop / qop) - 1, "u": u - true_u}
    else:
        residuals = {"u": u - true_u, "du": du - true_du}
    true_momenta = matching.particles.matrix(MOMENTUM)[matching.particle[is_chosen]]
    for against, values in _momentum_and_angle(true_momenta, geometry).items():
        for name, residual in residuals.items():
            axis, factor = RESIDUAL_AXES[name]
            tally.fill_histogram(
                ("resolution", name, against),
                (KINEMATIC_AXES[against], values),
                (axis, residual * factor),
            )
