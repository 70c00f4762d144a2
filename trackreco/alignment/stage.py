"""The align stage, which finds where the planes really are.

Each iteration fits all tracks, solves for the corrections of all planes at once, and moves the
planes. The first iterations add an error to every hit, so that tracks can be fitted while the
planes are far out of place. docs/methods/alignment.md describes the method.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from trackreco.alignment.bodies import RigidBodies, find_bodies
from trackreco.alignment.equations import AlignmentEquations
from trackreco.alignment.modes import AlignmentSolution, describe_weak_modes, solve_measured_modes
from trackreco.alignment.settings import AlignSettings
from trackreco.core.errors import InputError
from trackreco.event_model.events import Collection, Events
from trackreco.fitting.settings import NO_EXTRA_OUTPUT, SINGLE_HIT_SETTINGS, FitSettings
from trackreco.fitting.stage import fit
from trackreco.geometry.alignment_constants import CORRECTION_PARAMETERS
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import FloatArray

ERROR_REDUCTION = 0.1  # Each iteration multiplies the error that is added to the hits by this.
CONVERGED_STEP = 0.05  # [σ] The alignment ends when a step is smaller, as an rms over the modes.
# [σ] The same for steps that only oscillate, as hits change their side or their weight.
CONVERGED_OSCILLATION = 0.25
STEADY_CHI2_RATIO = 0.9  # It does not end while the typical χ² falls below this times the last.
MIN_RELAXATION = 0.2  # The smallest fraction of a step that is taken.
MAX_ITERATIONS = 25  # An alignment that needs more is an error.
# The settings that replace those of the tracks' own fit.
REFIT_OVERRIDES = {
    **NO_EXTRA_OUTPUT,
    **SINGLE_HIT_SETTINGS,
    "direction": "forward",
    "iterations": None,
    "constraint_chi2": np.inf,
    "second_order": False,
}


class Alignment(NamedTuple):
    """The result of an alignment."""

    geometry: Geometry  # The geometry with its corrections.
    figures: dict[str, Any]  # The report, as `--json` writes it.


def check(geometry: Geometry, settings: AlignSettings) -> None:
    """Raises an `InputError` if the settings do not suit the geometry."""
    geometry.require_sensors()
    find_bodies(geometry, settings)


def align(
    chunks: Sequence[Events], geometry: Geometry, settings: AlignSettings, fitted_with: FitSettings
) -> Alignment:
    """Aligns a geometry with the tracks of these events, which were fitted with `fitted_with`."""
    for events in chunks:
        Collection(events, "trackhit").require("hit")
    if not any(len(Collection(events, "trackhit")) for events in chunks):
        raise InputError("there are no tracks; find them with an --alignment-error")
    bodies, fit_settings = find_bodies(geometry, settings), _refit_settings(fitted_with, settings)
    best_resolution = geometry.planes["sigma"][bodies.of_plane >= 0].max(axis=1).min()
    aligned = geometry
    parameters: FloatArray = np.zeros(len(bodies.scales))
    step, relaxation = parameters, 1.0
    # The typical χ² of the previous iteration, or infinity if that added an error to the hits.
    chi2_scale = np.inf
    for iteration in range(MAX_ITERATIONS):
        added_error = settings.start_error * ERROR_REDUCTION**iteration
        if added_error <= best_resolution:
            added_error = 0.0
        with_added_error = fit_settings.model_copy(update={"alignment_error": added_error})
        equations = _sum_equations(chunks, bodies, aligned, with_added_error, chi2_scale)
        matrix = equations.information_matrix
        solution = solve_measured_modes(
            matrix, equations.information_vector, parameters, bodies.scales, bodies.max_error
        )
        previous_step, step = step, solution.parameters - parameters
        if chi2_scale < np.inf:
            relaxation = _aitken_relaxation(relaxation, previous_step, step, matrix)
        else:
            relaxation = 1.0
        parameters = parameters + relaxation * step
        aligned = geometry.with_planes_at(bodies.move_planes(geometry.planes, parameters))

        typical_chi2 = max(equations.typical_chi2, 1.0)
        mode_count = solution.is_measured.sum() - len(solution.weak_modes)
        max_step = CONVERGED_STEP if relaxation > MIN_RELAXATION else CONVERGED_OSCILLATION
        is_steady = added_error == 0 and typical_chi2 > STEADY_CHI2_RATIO * chi2_scale
        if is_steady and step @ matrix @ step <= max_step**2 * mode_count:
            report = _report(bodies, equations, solution._replace(parameters=parameters), geometry)
            return Alignment(aligned, {"iterations": iteration + 1, **report})
        chi2_scale = typical_chi2 if added_error == 0 else np.inf
    raise InputError(
        f"the alignment has not settled in {MAX_ITERATIONS} iterations; fix more planes, "
        "move fewer of their parameters, or lower max_error"
    )


def _refit_settings(fitted_with: FitSettings, settings: AlignSettings) -> FitSettings:
    """Returns the settings with which the alignment fits the tracks.

    Only the constraints on time and speed are kept. Calibration constants need a fit with time.
    """
    kept = tuple(name for name in fitted_with.constrain if name in ("start", "speed", "mass"))
    changes: dict[str, object] = {**REFIT_OVERRIDES, "constrain": kept}
    if settings.calibrates and not fitted_with.is_timed:
        changes |= {"method": "timtrack", "update": "diffuse", "sides": "fitted", "smoothing": True}
        changes["anneal"] = True if fitted_with.method == "daf" else fitted_with.anneal
    if fitted_with.particle[0] == "measured":
        changes["particle"] = ("fitted",)
    return fitted_with.model_copy(update=changes)


def _sum_equations(
    chunks: Sequence[Events],
    bodies: RigidBodies,
    geometry: Geometry,
    settings: FitSettings,
    chi2_scale: float,
) -> AlignmentEquations:
    """Fits all tracks in this geometry, and returns the normal equations that they give."""
    equations = AlignmentEquations(bodies, geometry.planes, chi2_scale)
    for events in chunks:
        if settings.compares_particles:
            # A track must count once, so a first fit chooses its particle.
            identified = fit(events, geometry, settings)
            as_identified = settings.model_copy(update={"particle": ("fitted",)})
            fit(identified, geometry, as_identified, equations.add_batch)
        else:
            fit(events, geometry, settings, equations.add_batch)
    if len(equations.track_weights) == 0:
        raise InputError(
            "no fitted track has a coordinate to spare, so none tells where planes are"
        )
    return equations


def _aitken_relaxation(
    previous_relaxation: float, previous_step: FloatArray, step: FloatArray, metric: FloatArray
) -> float:
    """Returns the fraction ω of `step` to take, by Aitken's method.

    Where the model does not quite fit, whole steps make a poorly measured mode oscillate. With the
    previous fraction ω′ and step s′, the change Δ = step − s′, and the metric M,

        ω = −ω′ (s′·M·Δ) / (Δ·M·Δ).
    """
    change = step - previous_step
    change2 = change @ metric @ change
    if not change2 > 0:
        return 1.0
    relaxation = -previous_relaxation * (previous_step @ metric @ change) / change2
    return float(np.clip(relaxation, MIN_RELAXATION, 1))


def _report(
    bodies: RigidBodies,
    equations: AlignmentEquations,
    solution: AlignmentSolution,
    geometry: Geometry,
) -> dict[str, Any]:
    """Returns the figures of a finished alignment. An outlier is a track of under half weight."""
    errors = np.where(solution.is_measured, np.sqrt(np.diag(solution.covariance)), np.nan)
    values, errors = bodies.corrections(solution.parameters), bodies.corrections(errors)
    return {
        "tracks": len(equations.track_weights),
        "outliers": int(np.sum(equations.track_weights < 0.5)),
        "typical_chi2": equations.typical_chi2,
        "fixed_modes": describe_weak_modes(solution, bodies, geometry.beam_axis),
        "corrections": {
            name: {
                "hits": int(equations.hit_counts[body]),
                **{
                    CORRECTION_PARAMETERS[k]: _value_and_error(values[body, k], errors[body, k])
                    for k in bodies.free_indices
                },
            }
            for body, name in enumerate(bodies.names)
        },
    }


def _value_and_error(value: float, error: float) -> dict[str, float] | None:
    """Returns a parameter's entry in the report, which is None if it is not measured."""
    return {"value": float(value), "error": float(error)} if error > 0 else None
