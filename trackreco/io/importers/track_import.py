"""Converts the tracks of other programs to curvilinear states.

Each track gets a plane that is normal to its momentum, at its given point. Its u, v, du and dv are
then zero, and its covariance is transformed to those parameters and q/p.
"""

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.indices import DU, DV, PARAMETER_NAMES, QOP, STATE_DIMENSION, U, V
from trackreco.core.particles import particle_by_name, particle_by_pdg
from trackreco.core.schema import MAX_MAGNITUDE
from trackreco.event_model.events import (
    MOMENTUM,
    POSITION,
    Collection,
    covariance_columns,
    covariance_terms,
)
from trackreco.event_model.helix_parameters import from_perigee
from trackreco.geometry.detector import Geometry
from trackreco.io.importers.column_schema import PERIGEE
from trackreco.io.importers.settings import ImportSettings, StatedErrors
from trackreco.kalman.constrained_updates import transform_covariances
from trackreco.numerics.arrays import Array, FloatArray, IntArray
from trackreco.propagation.curvilinear import to_curvilinear

MIN_SINE = 0.1  # It bounds the path to a barrel, for tracks close to the beam. It is empirical.
MIN_EIGENVALUE = 1e-12  # A correlation matrix is positive definite if all exceed this.
PERIGEE_THETA, PERIGEE_QOP = PERIGEE.index("theta"), PERIGEE.index("qop")
# The two halves of a track's Cartesian parameters.
POINT, MOMENTUM_VECTOR = slice(0, 3), slice(3, 6)


def track_columns(
    rows: Collection, geometry: Geometry, settings: ImportSettings
) -> dict[str, Array]:
    """Checks the imported tracks, and returns their columns as `fit` would write them."""
    names = settings.layout.measures
    for name in names:
        rows.check(np.abs(rows.numbers(name)) < MAX_MAGNITUDE, name, "is not a finite number")
    values, (pdg, particle_charge) = rows.matrix(names), _hypotheses(rows, settings)
    if settings.tracks == "perigee":
        rows.check(values[:, PERIGEE_QOP] != 0, "qop", "gives no momentum")
        is_polar = (values[:, PERIGEE_THETA] > 0) & (values[:, PERIGEE_THETA] < np.pi)
        rows.check(is_polar, "theta", "is not between 0 and π; for degrees, add --unit angle=deg")
        reference = geometry.source if settings.reference is None else np.array(settings.reference)
        charge = np.sign(values[:, PERIGEE_QOP]) * np.abs(particle_charge)
        values, to_cartesian = from_perigee(geometry, reference, values, np.abs(particle_charge))
    else:
        charge, to_cartesian = rows.numbers("q"), np.eye(6)
        rows.check(
            np.abs(charge) == np.abs(particle_charge),
            "q",
            "is not the charge of its particle; see --particle",
        )
        is_moving = np.abs(values[:, MOMENTUM_VECTOR]).sum(axis=1) > 0
        rows.check(is_moving, "px", "and so are py and pz, so the track has no momentum")
    qop, jacobian = to_curvilinear(geometry, values[:, POINT], values[:, MOMENTUM_VECTOR], charge)
    if settings.errors:
        pt = np.linalg.norm(np.cross(values[:, MOMENTUM_VECTOR], geometry.beam_axis), axis=1)
        covariance = _stated_covariance(settings.errors, qop, pt * np.abs(qop / charge))
    else:
        covariance = transform_covariances(jacobian @ to_cartesian, _given_covariance(rows, names))
        _check_positive(rows, covariance)
    zeros, integer_zeros = np.zeros(len(rows)), np.zeros(len(rows), np.int32)
    if ("chi2" in rows) != ("ndf" in rows) and len(rows):
        raise rows.error(0, "chi2 and ndf go together, and there is only one of them")
    return {
        **{"status": integer_zeros, "plane": np.full(len(rows), -1, np.int64)},
        **dict(zip(PARAMETER_NAMES, (zeros, zeros, zeros, zeros, qop))),
        "dir": integer_zeros + 1,
        **covariance_terms(PARAMETER_NAMES, covariance),
        **dict(zip((*POSITION, *MOMENTUM), values.T)),
        **{
            "q": charge.astype(np.int32),
            "pdg": (pdg * np.sign(charge * particle_charge)).astype(np.int32),
        },
        "chi2": rows.numbers("chi2") if "chi2" in rows else zeros,
        "ndf": _degrees_of_freedom(rows) if "ndf" in rows else integer_zeros,
    }


def _degrees_of_freedom(rows: Collection) -> IntArray:
    """Returns the column `ndf`, rounded, and with 0 where it has no value."""
    ndf = np.where(np.isnan(rows.numbers("ndf")), 0, np.rint(rows.numbers("ndf")))
    rows.check(np.abs(ndf) < 2**31, "ndf", "is too large")
    return ndf.astype(np.int32)


def _hypotheses(rows: Collection, settings: ImportSettings) -> tuple[IntArray, FloatArray]:
    """Returns the PDG code of each track's particle, and the charge of that particle."""
    pdg = (
        rows.integers("pdg")
        if "pdg" in rows
        else np.full(len(rows), particle_by_name(settings.particle).pdg)
    )
    charge = np.zeros(len(rows))
    for code, first in zip(*np.unique(pdg, return_index=True)):
        try:
            charge[pdg == code] = particle_by_pdg(int(code)).charge
        except InputError as error:
            raise rows.error(first, str(error)) from None
    if "pdg" in rows:
        rows.check(charge != 0, "pdg", "is neutral, and leaves no track")
    return pdg, charge


def _stated_covariance(errors: StatedErrors, qop: FloatArray, sine: FloatArray) -> FloatArray:
    """Returns the curvilinear covariance of tracks whose errors are stated.

    A track that was measured at a distance d, with the variances σ² of its position and α² of its
    slope, has at its own point var(u) = σ² + α² d², cov(u, du) = −α² d and var(du) = α², and
    likewise in v. This is derived here, by a straight extrapolation. `sine` is that of the angle to
    the beam. In a barrel, both d and the material that is crossed grow as 1/sine.
    """
    slant = 1 / np.maximum(sine, MIN_SINE) if errors.barrel else 1.0
    slope_variance = errors.angle**2 + (errors.scattering * qop) ** 2 * slant
    distance = errors.distance * slant
    covariance = np.zeros((len(qop), STATE_DIMENSION, STATE_DIMENSION))
    for axis, slope in (U, DU), (V, DV):
        covariance[:, axis, axis] = errors.position**2 + slope_variance * distance**2
        covariance[:, axis, slope] = covariance[:, slope, axis] = -slope_variance * distance
        covariance[:, slope, slope] = slope_variance
    covariance[:, QOP, QOP] = (errors.momentum * qop) ** 2
    return covariance


def _given_covariance(rows: Collection, names: tuple[str, ...]) -> FloatArray:
    """Returns the covariance of the parameters `names`, as the input's columns give it.

    A column of errors may stand for a diagonal term. Of the other terms, there must be all or none.
    """
    covariance = np.zeros((len(rows), len(names), len(names)))
    pairs = zip(*np.tril_indices(len(names)))
    terms = dict(zip(covariance_columns(names), pairs))
    is_correlated = any(term in rows and i != j for term, (i, j) in terms.items())
    for term, (i, j) in terms.items():
        column = term if term in rows or i != j else f"sigma_{names[i]}"
        if column in rows:
            values = rows.numbers(column)
            rows.check(np.abs(values) < MAX_MAGNITUDE, column, "is not a finite number")
            covariance[:, i, j] = covariance[:, j, i] = values if column == term else values**2
        elif len(rows) and (i == j or is_correlated):
            raise rows.error(
                0,
                f"there is no column {term}. Name it with --column, or state the errors, as in "
                "--error position=30um --error angle=1mrad --error momentum=1%",
            )
    return covariance


def _check_positive(rows: Collection, covariance: FloatArray) -> None:
    """Refuses a track whose covariance is not positive definite."""
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlations = np.nan_to_num(
            covariance / errors[:, None] / errors[:, :, None], posinf=0, neginf=0
        )
    if (is_bad := ~(np.linalg.eigvalsh(correlations)[:, 0] > MIN_EIGENVALUE)).any():
        cause = "its covariance is not positive definite; check its terms and their units"
        raise rows.error(int(is_bad.argmax()), cause)
