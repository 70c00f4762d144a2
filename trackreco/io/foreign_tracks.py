"""Turns the tracks of other programs into our own, on planes that are normal to them."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import (
    MOMENTUM,
    PARAMETERS,
    POSITION,
    Collection,
    covariance_columns,
    covariance_terms,
)
from trackreco.fitting.free import free_states
from trackreco.fitting.helices import from_perigee
from trackreco.io.layouts import ImportSettings, StatedErrors
from trackreco.jit import Array
from trackreco.kalman.extensions import sandwiched
from trackreco.particles import by_id, by_name

LEAST_SINE = 0.1
LEAST_EIGENVALUE = 1e-12  # of a matrix of correlations


def own_columns(rows: Collection, geometry: Geometry, settings: ImportSettings) -> dict[str, Array]:
    names = settings.layout.measures
    for name in names:
        rows.check(np.isfinite(rows.numbers(name)), name, "is not a finite number")
    values, (pdg, size) = rows.matrix(names), _hypotheses(rows, settings)
    if settings.tracks == "perigee":
        rows.check(values[:, 4] != 0, "qop", "gives no momentum")
        is_polar = (values[:, 3] > 0) & (values[:, 3] < np.pi)
        rows.check(is_polar, "theta", "is not between 0 and π; for degrees, add --unit angle=deg")
        reference = geometry.source if settings.reference is None else np.array(settings.reference)
        charge = np.sign(values[:, 4]) * np.abs(size)
        values, by_given = from_perigee(geometry, reference, values, np.abs(size))
    else:
        charge, by_given = rows.numbers("q"), np.eye(6)
        rows.check(
            np.abs(charge) == np.abs(size), "q", "is not the charge of its particle; see --particle"
        )
        rows.check(np.abs(values[:, 3:]).sum(axis=1) > 0, "px", "and so are py and pz")
    qop, jacobian = free_states(geometry, values[:, :3], values[:, 3:], charge)
    if settings.errors:
        across = np.linalg.norm(np.cross(values[:, 3:], geometry.beam_axis), axis=1)
        covariance = _stated(settings.errors, qop, across * np.abs(qop / charge))
    else:
        covariance = sandwiched(jacobian @ by_given, _given(rows, names))
        _check_positive(rows, covariance)
    zeros, whole = np.zeros(len(rows)), np.zeros(len(rows), np.int32)
    if ("chi2" in rows) != ("ndf" in rows) and len(rows):
        raise rows.error(0, "chi2 and ndf go together, and there is only one of them")
    return {
        **{"status": whole, "plane": np.full(len(rows), -1, np.int64)},
        **dict(zip(PARAMETERS, (zeros, zeros, zeros, zeros, qop))),
        "dir": whole + 1,
        **covariance_terms(PARAMETERS, covariance),
        **dict(zip((*POSITION, *MOMENTUM), values.T)),
        **{"q": charge.astype(np.int32), "pdg": (pdg * np.sign(charge * size)).astype(np.int32)},
        "chi2": rows.numbers("chi2") if "chi2" in rows else zeros,
        "ndf": np.rint(rows.numbers("ndf")).astype(np.int32) if "ndf" in rows else whole,
    }


def _hypotheses(rows: Collection, settings: ImportSettings) -> tuple[Array, Array]:
    """Each track's particle, and the charge of that."""
    pdg = (
        rows.integers("pdg")
        if "pdg" in rows
        else np.full(len(rows), by_name(settings.particle).pdg)
    )
    charge = np.zeros(len(rows))
    for code, first in zip(*np.unique(pdg, return_index=True)):
        try:
            charge[pdg == code] = by_id(int(code)).charge
        except InputError as error:
            raise rows.error(first, str(error)) from None
    if "pdg" in rows:
        rows.check(charge != 0, "pdg", "is neutral, and leaves no track")
    return pdg, charge


def _stated(errors: StatedErrors, qop: Array, sine: Array) -> Array:
    """At a slant, a track goes further to a barrel, and through more of its material."""
    slant = 1 / np.maximum(sine, LEAST_SINE) if errors.barrel else 1.0
    angle, distance = (
        errors.angle**2 + (errors.scattering * qop) ** 2 * slant,
        errors.distance * slant,
    )
    covariance = np.zeros((len(qop), 5, 5))
    for k in range(2):
        covariance[:, k, k] = errors.position**2 + angle * distance**2
        covariance[:, k, k + 2] = covariance[:, k + 2, k] = -angle * distance
        covariance[:, k + 2, k + 2] = angle
    covariance[:, 4, 4] = (errors.momentum * qop) ** 2
    return covariance


def _given(rows: Collection, names: tuple[str, ...]) -> Array:
    """Errors may stand for the diagonal. Of the other terms, there are all or none."""
    covariance, pairs = (
        np.zeros((len(rows), len(names), len(names))),
        zip(*np.tril_indices(len(names))),
    )
    terms = dict(zip(covariance_columns(names), pairs))
    is_correlated = any(term in rows and i != j for term, (i, j) in terms.items())
    for term, (i, j) in terms.items():
        column = term if term in rows or i != j else f"sigma_{names[i]}"
        if column in rows:
            rows.check(
                np.isfinite(values := rows.numbers(column)), column, "is not a finite number"
            )
            covariance[:, i, j] = covariance[:, j, i] = values if column == term else values**2
        elif len(rows) and (i == j or is_correlated):
            raise rows.error(
                0,
                f"there is no column {term}. Name it with --column, or state the errors, as in "
                "--error position=30um --error angle=1mrad --error momentum=1%",
            )
    return covariance


def _check_positive(rows: Collection, covariance: Array) -> None:
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlations = np.nan_to_num(
            covariance / errors[:, None] / errors[:, :, None], posinf=0, neginf=0
        )
    if (is_bad := ~(np.linalg.eigvalsh(correlations)[:, 0] > LEAST_EIGENVALUE)).any():
        cause = "its covariance is not positive definite; check its terms and their units"
        raise rows.error(int(is_bad.argmax()), cause)
