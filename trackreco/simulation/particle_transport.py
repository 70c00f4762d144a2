"""Follows one particle through the detector, until it decays, converts, stops or leaves.

A charged particle takes the same propagator as the fit does, with the mean energy loss. Random
scattering and straggling are added at each plane, and at points within each medium.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import U, V
from trackreco.core.particles import Species
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane, contains, distance_outside_bounds, to_local
from trackreco.geometry.surfaces.shapes import faces_track
from trackreco.geometry.volumes import Volume, whole_medium_path
from trackreco.numerics.algebra import add_scaled, difference, norm, normalise
from trackreco.numerics.arrays import IntArray, int64
from trackreco.numerics.formula import append, formula
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.covariance_transport import GAUSS_POINTS
from trackreco.propagation.material import interactions
from trackreco.propagation.material.surface_material import material_slab, path_in_plane
from trackreco.propagation.own_coordinates import free_to_own
from trackreco.propagation.parameters import (
    ALONG_MOMENTUM,
    NO_PLANE,
    NO_SURFACE,
    FreeParameters,
    free_to_bound,
    surface_near,
    surface_through,
)
from trackreco.propagation.propagator_loop import (
    MEDIUM_LOOK_AHEAD,
    FreePropagationResult,
    medium_ahead,
    propagate_free,
)
from trackreco.simulation.generator import SimulatedParticle
from trackreco.simulation.interactions import (
    draw_deposit,
    draw_scattered_direction,
    draw_straggled_qop,
)
from trackreco.simulation.preset_tables import ParticleType
from trackreco.simulation.random import RandomStream, exponential
from trackreco.simulation.sensor_response import SimulatedCrossing

ELECTRON_PDG = 11  # The PDG code of the electron.
MAX_CROSSINGS = 2000  # A particle is given up after so many planes.
MAX_SEGMENT_LENGTH = 100.0  # [mm] A medium has a pair of random kinks in each segment.
MIN_SCATTERING_PATH = 1e-3  # [mm] A shorter path through a medium gets no kinks.
# [mm] A propagation that grazes a plane can end this far outside its bounds, and further. Beyond
# this distance the crossing is not recorded.
MAX_DISTANCE_OUTSIDE = 1.0
CELLS_ABREAST = 4  # A particle is in at most so many cells of lines at once.
MIN_PATH_TO_DECAY = 1e-12  # [mm] It keeps that path positive, as a negative one would lead back.
KINKS_PER_PLANE = 1.0  # All the scattering in a plane is one kink.
CONVERSION_LENGTH = 9 / 7  # [X0] The mean free path of a photon of high energy.
MIN_PHOTON_ENERGY = 0.01  # [GeV] Softer photons convert far less, and here not at all.


@subroutine
def _propagate_mean(
    detector: Detector, species: Species, free: FreeParameters, start_plane: int, max_path: float
) -> FreePropagationResult:
    """Propagates to the next plane, or for `max_path`, with the mean loss and no scattering.

    `start_plane` is the plane that it starts on, or NO_PLANE. The result's `plane` is NO_SURFACE if
    it has not ended on one. No covariance is transported.
    """
    no_target = surface_through(free.position, free.direction, NO_SURFACE)
    return propagate_free(detector, species, free, int64(start_plane), no_target, max_path, None)


@routine
def _propagate_with_scattering(
    rng: RandomStream,
    detector: Detector,
    species: Species,
    free: FreeParameters,
    start_plane: int,
    max_path: float,
    ideal: bool,
) -> FreePropagationResult:
    """Propagates to the next plane, or for `max_path`, with the random effects of the medium.

    A first propagation without them measures the gap. That is divided into segments, each with a
    kink at its two Gauss-Legendre points. Such a pair gives the same covariance of position and
    direction as continuous scattering does. A step leads to each kink, and a last one to the end,
    unless a step meets a plane earlier. The result has the path and the time of all steps.
    """
    medium = medium_ahead(detector, free, ALONG_MOMENTUM)
    result = _propagate_mean(detector, species, free, start_plane, max_path)
    gap = result.path
    if medium.xi == 0 or gap < MIN_SCATTERING_PATH:  # A vacuum has ξ = 0.
        return result
    kink_count = 2 * (int(gap / MAX_SEGMENT_LENGTH) + 1)
    # Highland's logarithm and the width of the straggling belong to the whole unbroken medium.
    medium_path = whole_medium_path(
        detector.planes, start_plane, result.plane, result.free.direction, gap
    )
    path_per_kink, path, time = gap / kink_count, 0.0, 0.0
    for kink in range(kink_count + 1):
        is_last_step = kink == kink_count
        if is_last_step:
            end_path = max_path
        else:
            # Kinks 2j and 2j + 1 lie in segment j, whose length is twice `path_per_kink`.
            end_path = 2 * path_per_kink * (kink // 2 + GAUSS_POINTS[kink % 2])
        from_plane = start_plane if kink == 0 else NO_PLANE
        result = _propagate_mean(detector, species, free, from_plane, end_path - path)
        free, path, time = result.free, path + result.path, time + result.time
        if result.status != Status.GOOD or result.plane != NO_SURFACE or is_last_step:
            break
        angle_variance = interactions.scattering_variance(medium, species, free.qop, medium_path)
        qop_variance = interactions.straggling_rate(medium, species, free.qop) * path_per_kink
        qop_variance *= interactions.landau_core_factor(medium, species, free.qop, medium_path)
        qop = draw_straggled_qop(rng, medium, species, free.qop, path_per_kink, qop_variance, ideal)
        direction = draw_scattered_direction(
            rng, free.direction, angle_variance, medium_path / path_per_kink, ideal
        )
        free = FreeParameters(free.position, direction, qop)
    return FreePropagationResult(result.status, result.plane, free, result.b_field, path, time)


@routine
def _free_parameters(particle: SimulatedParticle, charge: float) -> FreeParameters:
    """Returns the position, direction and q/p of a particle of this charge."""
    momentum = particle.momentum
    return FreeParameters(particle.position, normalise(momentum), charge / norm(momentum))


@routine
def _has_just_crossed(crossings: RecordArray[SimulatedCrossing], particle: int, line: int) -> bool:
    """Returns whether one of the last crossings is this particle's, in the cell of this line."""
    for crossing in crossings[max(len(crossings) - CELLS_ABREAST, 0) :]:
        if crossing.mc == particle and crossing.plane == line:
            return True
    return False


@routine
def follow_charged(
    rng: RandomStream,
    detector: Detector,
    particle_type: ParticleType,
    particle: SimulatedParticle,
    particle_index: int,
    ideal: bool,
    crossings: RecordArray[SimulatedCrossing],
    count: int,
) -> tuple[bool, SimulatedParticle, int]:
    """Follows a charged particle from plane to plane, and appends its crossings of sensors.

    It returns whether the particle decays in flight, the particle at its end, and the new count of
    crossings. A calorimeter absorbs the particle. One that stops or leaves does not decay.
    """
    radiates = 1.0 if abs(particle_type.pdg) == ELECTRON_PDG else 0.0
    species = Species(particle_type.mass, abs(particle_type.charge), radiates)
    free = _free_parameters(particle, particle_type.charge)
    # `ctau_left` is c times the proper time until the decay. A path s uses up s/(βγ) of it.
    ctau_left, time = particle_type.ctau * exponential(rng), particle.t
    plane_index, decays = int64(NO_PLANE), False
    first_sensor_qop = np.nan  # It stays NaN until the particle has met a sensor.
    for _ in range(MAX_CROSSINGS):
        if interactions.is_stopped(species, free.qop):
            break
        beta_gamma = species.charge / abs(free.qop) / particle_type.mass  # p/m.
        path_to_decay = max(ctau_left * beta_gamma, MIN_PATH_TO_DECAY)
        result = _propagate_with_scattering(
            rng, detector, species, free, plane_index, path_to_decay, ideal
        )
        free, plane_index = result.free, result.plane
        ctau_left, time = ctau_left - result.path / beta_gamma, time + result.time
        if result.status != Status.GOOD or plane_index == NO_SURFACE:
            decays = result.status == Status.GOOD  # Then it has gone the whole path to its decay.
            break

        plane = detector.planes[plane_index]
        surface = surface_near(detector.planes, plane_index, free.position, free.direction)
        bound, max_outside = free_to_bound(surface, free), MAX_DISTANCE_OUTSIDE
        slab, amp = material_slab(plane, species, bound.parameters, ALONG_MOMENTUM), np.nan
        if np.isnan(first_sensor_qop) and plane.kind != SensorKind.PASSIVE:
            first_sensor_qop = free.qop
        if plane.kind == SensorKind.CALORIMETER:
            # A corrected calorimeter reports the energy that the particle had at its first sensor.
            reported_qop = first_sensor_qop if plane.energy_is_corrected else free.qop
            amp = interactions.kinematics(species, reported_qop).kinetic_energy
        elif plane.amp_variance[0] > 0:  # Only a sensor that measures its deposit has this noise.
            amp = draw_deposit(rng, plane.material, species, free.qop, slab.path, ideal)
        bound, path_left = free_to_own(detector.planes, plane_index, free, result.b_field)
        crossing_time = time + path_left * interactions.slowness(species, free.qop)
        if faces_track(plane):  # Such cells lie abreast, so a particle may come back to one.
            max_outside = 0.0
            if _has_just_crossed(crossings[:count], particle_index, plane_index):
                continue
        outside = distance_outside_bounds(plane, bound.parameters[U], bound.parameters[V])
        if plane.kind != SensorKind.PASSIVE and not outside > max_outside:
            crossing = SimulatedCrossing(
                particle_index, plane_index, bound.parameters, bound.w_sign, crossing_time, amp
            )
            count = append(crossings, count, crossing)

        if plane.kind == SensorKind.CALORIMETER or interactions.is_stopped(species, slab.loss.qop):
            break
        if slab.path > 0:
            qop = draw_straggled_qop(
                rng, plane.material, species, slab.loss.qop, slab.path, slab.loss.variance, ideal
            )
            direction = draw_scattered_direction(
                rng, free.direction, slab.scattering_variance, KINKS_PER_PLANE, ideal
            )
            free = FreeParameters(free.position, direction, qop)
    # The momentum is the direction times p = q/(q/p).
    momentum = add_scaled((0.0, 0.0, 0.0), free.direction, particle_type.charge / free.qop)
    end = SimulatedParticle(particle.type_index, particle.parent, free.position, time, momentum)
    return decays, end, count


@routine
def record_origin_crossings(
    planes: RecordArray[Plane],
    origin_planes: IntArray,
    charge: float,
    particle: SimulatedParticle,
    particle_index: int,
    crossings: RecordArray[SimulatedCrossing],
    count: int,
) -> int:
    """Appends a crossing for each origin sensor within whose depth a charged particle starts.

    It returns the new count of crossings.
    """
    for plane_index in origin_planes:
        plane = planes[int(plane_index)]
        u, v, w = to_local(plane, particle.position)
        if abs(w) <= plane.depth / 2 and contains(plane, u, v):
            parameters, w_sign = free_to_bound(plane, _free_parameters(particle, charge))
            crossing = SimulatedCrossing(
                particle_index, plane_index, parameters, w_sign, particle.t, np.nan
            )
            count = append(crossings, count, crossing)
    return count


@routine
def wait_for_decay(
    rng: RandomStream, ctau: float, particle: SimulatedParticle
) -> SimulatedParticle:
    """Returns a particle at rest, at the moment of its decay."""
    time = particle.t + ctau * exponential(rng) / SPEED_OF_LIGHT
    return SimulatedParticle(
        particle.type_index, particle.parent, particle.position, time, particle.momentum
    )


@routine
def follow_neutral(
    rng: RandomStream, world: Volume, ctau: float, mass: float, particle: SimulatedParticle
) -> tuple[bool, SimulatedParticle]:
    """Moves a neutral particle straight to its decay, through any material.

    It returns whether that is inside the world, and the particle there. For a proper time τ, the
    particle moves by p·cτ/m, and that takes the time E·τ/m.
    """
    ctau_over_mass = ctau * exponential(rng) / mass
    position = add_scaled(particle.position, particle.momentum, ctau_over_mass)
    time = particle.t + ctau_over_mass * np.hypot(norm(particle.momentum), mass) / SPEED_OF_LIGHT
    is_inside = norm(difference(position, world.centre)) < world.radius
    end = SimulatedParticle(particle.type_index, particle.parent, position, time, particle.momentum)
    return is_inside, end


@formula
def _inert_species() -> Species:
    """Returns a species that material does nothing to. With a q/p of 0, it goes straight."""
    return Species(mass=1.0, charge=1.0, radiates=0.0, scattering_scale=0.0, energy_loss_scale=0.0)


@routine
def follow_photon(
    rng: RandomStream, detector: Detector, photon: SimulatedParticle
) -> tuple[bool, SimulatedParticle]:
    """Follows a photon through a random amount of material, after which it converts.

    It returns whether the photon converts, and the photon at its end. A pair from a plane starts
    just behind that plane. A calorimeter absorbs the photon.
    """
    qop = 0.0
    free = FreeParameters(photon.position, normalise(photon.momentum), qop)
    plane_index, path, converts = int64(NO_PLANE), 0.0, False
    x_over_x0_left = exponential(rng) * CONVERSION_LENGTH
    if not norm(photon.momentum) > MIN_PHOTON_ENERGY:
        return False, photon
    for _ in range(MAX_CROSSINGS):
        inverse_x0 = medium_ahead(detector, free, ALONG_MOMENTUM).inverse_x0
        # The path limit is where it would convert in this medium. In a vacuum that is infinite.
        result = _propagate_mean(
            detector, _inert_species(), free, plane_index, x_over_x0_left / inverse_x0
        )
        free, plane_index, path = result.free, result.plane, path + result.path
        if result.status != Status.GOOD or plane_index == NO_SURFACE:
            converts = result.status == Status.GOOD  # Then it converts in the medium.
            break
        plane = detector.planes[plane_index]
        surface = surface_near(detector.planes, plane_index, free.position, free.direction)
        _, _, du, dv, _ = free_to_bound(surface, free).parameters
        x_over_x0_left -= (
            result.path * inverse_x0 + path_in_plane(plane, du, dv) * plane.material.inverse_x0
        )
        if x_over_x0_left <= 0 or plane.kind == SensorKind.CALORIMETER:
            converts = plane.kind != SensorKind.CALORIMETER
            break
    # The small step takes the pair off the plane, so that it does not cross that again.
    position = add_scaled(free.position, free.direction, MEDIUM_LOOK_AHEAD)
    time = photon.t + path / SPEED_OF_LIGHT
    end = SimulatedParticle(photon.type_index, photon.parent, position, time, photon.momentum)
    return converts, end
