"""The second-order correction of Gorbunov, section 2.3.1.

A transport F is linearised about the fitted track, from which the true track differs by some ε. On
average that leaves out F″⟨ε²⟩/2 (eq. 2.20), where ⟨ε²⟩ is the covariance of the fitted parameters.
With that covariance written as Σ σᵢ·σᵢᵀ over independent displacements σᵢ, the term is
Σ F″(σᵢ, σᵢ)/2. Each of its parts follows from the change of the Jacobian along σᵢ.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import STATE_DIMENSION
from trackreco.event_model.track_states import RUNNING, FitBatch
from trackreco.fitting.fitters.diffuse_kalman import fill_smoothed_covariances
from trackreco.fitting.trajectory.driver import GeneralEngine
from trackreco.numerics.arrays import FloatArray

PROBE_STEP = 0.1  # [σ] The step of the finite difference that gives the second derivative.
MIN_VARIANCE = 1e-30  # It keeps the correlations of a fixed parameter defined.


def correct_to_second_order(engine: GeneralEngine, batch: FitBatch) -> None:
    """Adds F″⟨ε²⟩/2 to each transport of a fitted batch, and fits it again.

    A track keeps its first fit if one of its displaced reference tracks cannot be propagated.
    """
    fill_smoothed_covariances(batch)
    shifts = np.zeros((len(batch.states), STATE_DIMENSION))
    is_lost = np.zeros(len(batch.fits), bool)
    for sigma in _independent_displacements(np.nan_to_num(batch.states["smoothed"]["covariance"])):
        probe = FitBatch(batch.fits.copy(), batch.states.copy(), batch.fit_mask)
        probe.fits["status"] = RUNNING
        probe.fits["is_frozen"] = 1
        probe.states["reference"]["parameters"] += PROBE_STEP * sigma
        engine.linearise(probe)
        # The transport to state k starts from state k − 1, and so from its displacement.
        jacobian_change = (
            probe.states["reference"]["transport"]["jacobian"]
            - batch.states["reference"]["transport"]["jacobian"]
        )
        shifts[1:] += ((jacobian_change[1:] / PROBE_STEP) @ sigma[:-1, :, None])[..., 0] / 2
        is_lost |= probe.fits["iteration"]["propagation_status"] != Status.GOOD
    batch.states["reference"]["second_order_shift"] = shifts
    batch.fits["status"][~is_lost] = RUNNING
    batch.fits["has_second_order"] = ~is_lost
    engine.refit(batch)


def _independent_displacements(covariances: FloatArray) -> FloatArray:
    """Returns vectors σᵢ with Σ σᵢ·σᵢᵀ = C for each covariance. The first axis counts i.

    They come from the eigenvectors of the correlation matrix, which does not depend on units.
    """
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(MIN_VARIANCE))[..., None]
    eigenvalues, eigenvectors = np.linalg.eigh(covariances / errors / errors.swapaxes(1, 2))
    sigmas: FloatArray = errors * eigenvectors * np.sqrt(eigenvalues.clip(0))[:, None]
    return sigmas.transpose(2, 0, 1)
