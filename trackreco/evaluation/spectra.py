"""What the pictures of an evaluation need, beyond its figures."""

import numpy as np
from scipy.special import chdtrc

from trackreco.detector.geometry import Geometry
from trackreco.errors import Status
from trackreco.evaluation.clouds import Scale
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.tally import Tally
from trackreco.evaluation.tracks import true_crossings
from trackreco.events import MOMENTUM, POSITION, Collection, Events
from trackreco.jit import Array

BY = {"momentum": Scale("p [GeV/c]", 0.01, "log"), "angle": Scale("angle to the beam [deg]", 0.05)}
MISSES = {  # and the factor to the unit of each
    "dp_over_p": (Scale("δp/p [%]", 0.02, "asinh"), 100),
    "u": (Scale("δu [µm]", 0.02, "asinh"), 1e3),
    "du": (Scale("δ(du/dw) [mrad]", 0.02, "asinh"), 1e3),
}
PROBABILITY, BETA = Scale("χ² probability", 0.02), Scale("β", 0.002)
ALPHA, QT = Scale("α", 0.005), Scale("qT [MeV/c]", 0.5)


def tally_spectra(
    tally: Tally, events: Events, geometry: Geometry, truth: Matching | None,
    settings: EvaluateSettings,
) -> None:  # fmt: skip
    tracks, vertices, decays = (Collection(events, name) for name in ("track", "vertex", "decay"))
    if truth and "px" in truth.particles:
        findable, found = truth.findable(settings), truth.found()
        for name, values in _kinematics(truth.particles.matrix(MOMENTUM), geometry).items():
            tally.scatter(
                ("efficiency", name),
                (BY[name], values[findable]),
                (Scale("found", 1), found[findable]),
            )
    if "chi2" in tracks:
        _tally_tracks(tally, tracks, geometry, truth)
    for name in POSITION * bool(vertices.columns):
        tally.scatter(("vertex", name), (Scale(f"{name} [mm]", 1e-3), vertices.numbers(name)))
    if vertices.columns:
        tally.scatter(("vertex", "tracks"), (Scale("tracks", 1), vertices.numbers("ntracks")))
    if "alpha" in decays:
        alpha, qt = decays.matrix(("alpha", "qt"))[decays.integers("parent") < 0].T
        tally.scatter(("armenteros",), (ALPHA, alpha), (QT, 1e3 * qt))


def _kinematics(momenta: Array, geometry: Geometry) -> dict[str, Array]:
    across = np.linalg.norm(np.cross(momenta, geometry.beam_axis), axis=1)
    angle = np.degrees(np.arctan2(across, momenta @ geometry.beam_axis))
    return {"momentum": np.linalg.norm(momenta, axis=1), "angle": angle}


def _tally_tracks(
    tally: Tally, tracks: Collection, geometry: Geometry, truth: Matching | None
) -> None:
    good = tracks.integers("status") == Status.GOOD
    ndf, chi2 = tracks.matrix(("ndf", "chi2"))[good & (tracks.numbers("ndf") > 0)].T
    tally.scatter(("probability",), (PROBABILITY, chdtrc(ndf, chi2).clip(max=1 - 1e-9)))
    measured = _kinematics(tracks.matrix(MOMENTUM), geometry)
    for name in ["momentum"] * geometry.has_field + ["angle"]:
        tally.scatter(("tracks", name), (BY[name], measured[name]))
    if "beta" in tracks:
        along = [(BY["momentum"], measured["momentum"])] * geometry.has_field
        tally.scatter(("beta",), *along, (BETA, tracks.numbers("beta")))
    if not (truth and truth.has_crossings and "px" in truth.particles):
        return
    chosen, at = true_crossings(tracks, truth)
    names = "qop", "u", "du"
    (qop, u, du), true = tracks.matrix(names)[chosen].T, truth.crossings.matrix(names)[at].T
    misses = {"u": u - true[1], "du": du - true[2]}
    if geometry.has_field:
        misses = {"dp_over_p": np.abs(true[0] / qop) - 1, "u": misses["u"]}
    for by, values in _kinematics(
        truth.particles.matrix(MOMENTUM)[truth.particle[chosen]], geometry
    ).items():
        for name, miss in misses.items():
            scale, factor = MISSES[name]
            tally.scatter(("resolution", name, by), (BY[by], values), (scale, miss * factor))
