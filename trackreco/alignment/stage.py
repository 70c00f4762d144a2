"""Aligns a detector: fits all tracks, solves for all planes at once, moves them, and repeats."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from trackreco.alignment.bodies import Bodies, find_bodies
from trackreco.alignment.equations import Equations
from trackreco.alignment.modes import Solution, fixed_in_words, solve
from trackreco.alignment.settings import AlignSettings
from trackreco.detector.corrections import CHANGES
from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import Collection, Events
from trackreco.fitting.settings import HIT_BY_HIT, STATE_ALONE, FitSettings
from trackreco.fitting.stage import fit
from trackreco.jit import Array

SHRINK = 0.1  # of the errors that allow for misalignment, in each iteration
SETTLED = 0.05  # σ of the last step, as an rms over the modes
JITTER = 0.25  # and of steps that only swing, as hits change their side or their weight
LEAST_SHARE = 0.2  # of a step
MOST_ITERATIONS = 25
PLAIN = {
    **STATE_ALONE,
    **HIT_BY_HIT,
    "direction": "forward",
    "iterations": None,
    "constraint_chi2": np.inf,
    "second_order": False,
}


class Alignment(NamedTuple):
    geometry: Geometry
    figures: dict[str, Any]


def check(geometry: Geometry, settings: AlignSettings) -> None:
    geometry.require_sensors()
    find_bodies(geometry, settings)


def align(
    chunks: Sequence[Events], geometry: Geometry, settings: AlignSettings, fitted_with: FitSettings
) -> Alignment:
    for events in chunks:
        Collection(events, "trackhit").require("hit")
    if not any(len(Collection(events, "trackhit")) for events in chunks):
        raise InputError("there are no tracks; find them with an --alignment-error")
    bodies, refit = find_bodies(geometry, settings), _refit_settings(fitted_with, settings)
    finest = geometry.planes["sigma"][bodies.of_plane >= 0].max(axis=1).min()
    now, aligned, spread = np.zeros(len(bodies.scales)), geometry, np.inf
    step, share = now, 1.0
    for iteration in range(MOST_ITERATIONS):
        blur = settings.start_error * SHRINK**iteration
        blur *= blur > finest
        equations = Equations(bodies, aligned.planes, spread)
        for events in chunks:
            _add(equations, events, aligned, refit.model_copy(update={"alignment_error": blur}))
        if len(equations.weights) == 0:
            raise InputError(
                "no fitted track has a coordinate to spare, so none tells where planes are"
            )
        solution = solve(equations.matrix, equations.pull, now, bodies.scales, bodies.max_error)
        last, step = step, solution.parameters - now
        share = _share(share, last, step, equations.matrix) if spread < np.inf else 1.0
        now = now + share * step
        aligned = geometry.with_planes_at(bodies.placed(geometry.planes, now))
        modes = solution.is_seen.sum() - len(solution.fixed)
        is_steady = max(equations.typical_chi2, 1.0) > 0.9 * spread
        limit = SETTLED if share > LEAST_SHARE else JITTER
        if blur == 0 and is_steady and step @ equations.matrix @ step <= limit**2 * modes:
            figures = _figures(bodies, equations, solution._replace(parameters=now), geometry)
            return Alignment(aligned, {"iterations": iteration + 1, **figures})
        spread = max(equations.typical_chi2, 1.0) if blur == 0 else np.inf
    raise InputError(
        f"the alignment has not settled in {MOST_ITERATIONS} iterations; fix more planes, "
        "move fewer of their parameters, or lower max_error"
    )


def _refit_settings(fitted_with: FitSettings, settings: AlignSettings) -> FitSettings:
    """Constraints that tie down the times stay. Constants need a fit with time."""
    held = tuple(name for name in fitted_with.constrain if name in ("start", "speed", "mass"))
    changes: dict[str, Any] = {**PLAIN, "constrain": held}
    if settings.calibrates and not fitted_with.is_timed:
        changes |= {"method": "timtrack", "update": "diffuse", "sides": "fitted", "smoothing": True}
        changes["anneal"] = True if fitted_with.method == "daf" else fitted_with.anneal
    if fitted_with.particle[0] == "measured":
        changes["particle"] = ("fitted",)
    return fitted_with.model_copy(update=changes)


def _add(equations: Equations, events: Events, geometry: Geometry, settings: FitSettings) -> None:
    if settings.compares:
        events = fit(events, geometry, settings)
        settings = settings.model_copy(update={"particle": ("fitted",)})
    fit(events, geometry, settings, equations.add)


def _share(before: float, last: Array, step: Array, metric: Array) -> float:
    """Aitken's. Where the model does not quite fit, whole steps make a weak mode swing."""
    change = step - last
    size = change @ metric @ change
    return (
        float(np.clip(-before * (last @ metric @ change) / size, LEAST_SHARE, 1))
        if size > 0
        else 1.0
    )


def _figures(
    bodies: Bodies, equations: Equations, solution: Solution, geometry: Geometry
) -> dict[str, Any]:
    errors = np.where(solution.is_seen, np.sqrt(np.diag(solution.covariance)), np.nan)
    values, errors = bodies.changes(solution.parameters), bodies.changes(errors)
    return {
        "tracks": len(equations.weights),
        "outliers": int(np.sum(equations.weights < 0.5)),
        "typical_chi2": equations.typical_chi2,
        "fixed_modes": fixed_in_words(solution, bodies, geometry.beam_axis),
        "corrections": {
            name: {
                "hits": int(equations.hits[body]),
                **{CHANGES[k]: _measured(values[body, k], errors[body, k]) for k in bodies.moves},
            }
            for body, name in enumerate(bodies.names)
        },
    }


def _measured(value: float, error: float) -> dict[str, float] | None:
    return {"value": float(value), "error": float(error)} if error > 0 else None
