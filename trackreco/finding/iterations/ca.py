"""The iterations of the cellular automaton and its table of material, all from the geometry.

The first iterations find the tracks that are easiest to tell from chance: fast, long, and from the
target. Their hits are then gone, so later ones can afford looser cuts. Here a station always is one
that measures both u and v. Costs are defined in `seeding/triplet_fit.py`.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import W, Z
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.fit_tables import ParticleHypothesis
from trackreco.finding.seeding.space_points import StackFrame
from trackreco.finding.seeding.triplet_fit import TargetPoint
from trackreco.finding.settings import DEFAULT_MIN_MOMENTUM, FindSettings
from trackreco.fitting.fitters.vector import station_table
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.stations import Stack
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import NONE
from trackreco.numerics.records import RecordArray, records
from trackreco.propagation.material.interactions import highland_factor

PION_MASS = 0.1396  # [GeV] The pion's mass.
PROTON_MASS = 0.9383  # [GeV] The proton's mass.
MAX_STATIONS = 128  # The table of material grows as the cube of their number.
MAX_GAP = 4  # The most stations that any triplet skips. The work grows as the square of this.
SAME_Z = 1e-9  # [mm] A slab that is nearer than this to a point lies at that point.
MAX_FRACTION = 1 - 1e-9  # A slab further along the way to the middle point lies at that point.
LOOSE_CHI2_FACTOR = 4.0  # On the χ² cut, in iterations that let the tails of scattering through.
# If a true hit costs more than this even when it is alone, its errors are large for its station.
COARSE_HIT_COST = -16.0
HIGHEST_HIT_COST = -5.0  # The loosest limit on the cost of each hit, in any ordinary iteration.


class CaIteration(NamedTuple):
    """The cuts of one iteration."""

    max_qop: float  # [1/GeV] The largest |q/p| that is searched for.
    mass: float  # [GeV] The mass that is assumed for scattering.
    max_chi2: float  # The cut on a triplet, and on the link between two.
    from_target: bool  # Whether tracks must come from the target.
    max_holes: int  # How many stations a triplet may skip.
    min_hits: int  # The fewest hits of a track.
    max_cost: float  # A track must cost less than this.
    max_slope: float  # The tangent of the largest angle between a doublet and the stack's axis.
    # The limit, in one event, on the points tested against windows plus the doublets and triplets
    # fitted. An event past it is too dense, and gets no cells in this iteration or any later one.
    max_work: int


class CaPlan(NamedTuple):
    """All that the automaton derives from a geometry and the settings."""

    station_of: IntArray  # The station of each plane, or NONE if it does not measure u and v.
    # The material that scatters into a kink, by first, middle and last station.
    x_over_x0: FloatArray
    target_x_over_x0: FloatArray  # The same for the target and two stations.
    station_areas: FloatArray  # [mm²] The area of each station.
    frames: RecordArray[StackFrame]  # The frame of the stack, as one record.
    targets: RecordArray[TargetPoint]  # The target, as one record.
    iterations: list[CaIteration]  # In the order in which they run.
    # For whole fits, or None if the vector engine cannot make them.
    hypothesis: ParticleHypothesis | None
    wants_triplets: bool  # Whether three hits make an ordinary track, and not just a last resort.


class _IterationRow(NamedTuple):
    """What differs between the iterations. The first six fields are those of `CaIteration`."""

    max_qop: float  # [1/GeV] The largest |q/p| that is searched for.
    mass: float  # [GeV] The mass that is assumed for scattering.
    max_chi2: float  # The cut on a triplet, and on the link between two.
    from_target: bool  # Whether tracks must come from the target.
    max_holes: int  # How many stations a triplet may skip.
    min_hits: int  # The fewest hits of a track.
    hit_cost: float  # The limit on a track's cost is this for each of `min_hits` past the second.


def automaton_obstacle(geometry: Geometry) -> str | None:
    """Returns why the cellular automaton cannot take this geometry, or None if it can."""
    if (stack := geometry.stack) is None:
        return "its planes do not form a stack that particles cross in one direction"
    if not 3 <= (count := np.sum(stack.coordinates == 2)) <= MAX_STATIONS:
        return f"it needs 3 to {MAX_STATIONS} stations that measure both u and v, not {count}"
    return None


def make_ca_plan(geometry: Geometry, settings: FindSettings) -> CaPlan:
    """Returns the automaton's plan for a geometry that has no `automaton_obstacle`."""
    stack = geometry.stack
    assert stack is not None
    stations = np.flatnonzero(stack.coordinates == 2)
    renumbered = np.full(len(stack.z), NONE)
    renumbered[stations] = np.arange(len(stations))
    frames, targets = records(StackFrame, 1), records(TargetPoint, 1)
    target = stack.to_local(geometry.source)
    frames[0] = stack.centre, stack.axes, target
    targets[0] = target, geometry.target_errors @ stack.axes.T
    material = _kink_material(geometry, stack, np.append(stack.z[stations], target[Z]))
    of_stations, of_target = slice(len(stations)), len(stations)
    return CaPlan(
        renumbered[stack.station_of],
        material[of_stations, of_stations, of_stations].copy(),
        material[of_target, of_stations, of_stations].copy(),
        _station_areas(stack.planes, stack.station_of)[stations],
        frames,
        targets,
        _make_iterations(geometry, stack, settings),
        None if station_table.unsupported_reason(geometry) else settings.pion_hypothesis(geometry),
        _fewest_hits(len(stations), settings) == 3,
    )


def _station_areas(planes: RecordArray[Plane], station_of: IntArray) -> FloatArray:
    """Returns the area of each station in mm², as the sum of its planes' bounding rectangles."""
    return np.asarray(np.bincount(station_of, 4 * planes["half_size"].prod(axis=1)), float)


def _with_highland_logarithm(x_over_x0: FloatArray) -> FloatArray:
    """Returns each x/X₀ times (1 + 0.038 ln(x/X₀))², so that scattering variances add up."""
    return np.array(x_over_x0 * np.vectorize(highland_factor)(x_over_x0))


def _kink_material(geometry: Geometry, stack: Stack, z: FloatArray) -> FloatArray:
    """Returns the x/X₀ that scatters into the kink of three points, for any three of these z.

    A scatter at the fraction f of the way from an outer point to the middle one changes the kink by
    f times its angle. So a material slab counts with f², and a uniform medium with the mean of
    that, 1/3. Each station of the stack, passive ones too, is a slab like its thickest plane.
    """
    planes = stack.planes
    of_planes = (
        planes["thickness"] * planes["material"]["inverse_x0"] / abs(planes["axes"][:, W, Z])
    )
    slabs = _with_highland_logarithm(
        np.array([of_planes[own].max() for own in stack.station_planes])
    )
    medium_inverse_x0 = geometry.detector.volumes["medium"]["inverse_x0"][0]
    # These three are indexed by an outer point and the middle point, and `fraction` also by slab.
    dz = z[None, :] - z[:, None]
    # Two points at one z have no slab between them, so they get the fraction 0.
    fraction = (stack.z - z[:, None, None]) / np.where(dz == 0, np.inf, dz)[..., None]
    between = np.where((fraction > 0) & (fraction < MAX_FRACTION), fraction**2, 0) @ slabs
    between += _with_highland_logarithm(medium_inverse_x0 * abs(dz)) / 3
    at_middle = (abs(stack.z - z[:, None]) < SAME_Z) @ slabs
    return np.ascontiguousarray(between[:, :, None] + at_middle[None, :, None] + between.T[None])


def _fewest_hits(station_count: int, settings: FindSettings) -> int:
    """Returns the fewest hits of an ordinary track."""
    return settings.lowest_min_hits or min(4, max(3, station_count - 1))


def _make_iterations(geometry: Geometry, stack: Stack, settings: FindSettings) -> list[CaIteration]:
    """Returns the iterations in their order. Their numbers are empirical."""
    z = stack.z[stack.coordinates == 2]
    # The fewest hits of short and of long tracks.
    short = _fewest_hits(len(z), settings)
    long = max(short, min(6, len(z)))
    # The largest |q/p| of fast, of slow and of the softest tracks.
    if settings.momentum:
        fast = slow = soft = (1.5 if geometry.has_field else 1) / settings.momentum
    else:
        soft = 1 / (settings.min_momentum or _lowest_momentum(geometry, stack, z))
        fast, slow = soft / 5, soft / 3
    chi2, loose_chi2 = settings.chi2_cut, settings.chi2_cut * LOOSE_CHI2_FACTOR
    # A track may leave through a beam hole and bend back, or cross several dead stations.
    gap = min(MAX_GAP, len(z) - short)
    across_gap = _IterationRow(fast, PION_MASS, chi2, bool(geometry.target), gap, short, -6)
    rows = [
        # max_qop, mass, max_chi2, from_target, max_holes, min_hits, hit_cost
        _IterationRow(fast / 3, PION_MASS, chi2, True, 0, long, -11),
        _IterationRow(fast, PION_MASS, chi2, True, 0, long, -9),
        _IterationRow(fast, PION_MASS, chi2, True, 1, short, -10),
        _IterationRow(fast / 3, PION_MASS, chi2, False, 0, long, HIGHEST_HIT_COST),
        _IterationRow(soft, PION_MASS, chi2, True, 0, long, -6),
        _IterationRow(fast, PION_MASS, chi2, False, 0, long, HIGHEST_HIT_COST),
        _IterationRow(slow, PROTON_MASS, chi2, True, 1, short, -7),
        _IterationRow(soft, PION_MASS, chi2, True, 1, short, -7),
        _IterationRow(slow, PROTON_MASS, chi2, False, 1, short, -7),
        _IterationRow(soft, PION_MASS, chi2, False, 1, short, -6),
        *([across_gap] if gap > 1 else []),
        _IterationRow(slow, PION_MASS, chi2, True, 1, settings.lowest_min_hits or 3, -14),
        _IterationRow(slow, PION_MASS, loose_chi2, False, 1, short, -6),
    ]

    def any_origin(max_qop: float, max_chi2: float, min_hits: int, cost: float) -> _IterationRow:
        """Returns an iteration for pions from anywhere, whose triplets may have a hole."""
        return _IterationRow(max_qop, PION_MASS, max_chi2, False, 1, min_hits, cost)

    if not geometry.has_field and not settings.momentum:
        # Nothing tells how much a track scatters, so the straightest ones go first.
        rows = [
            any_origin(soft / 300, chi2, long, HIGHEST_HIT_COST),
            any_origin(soft / 60, chi2, long, HIGHEST_HIT_COST),
            any_origin(soft / 15, chi2, long, HIGHEST_HIT_COST),
            any_origin(soft / 15, loose_chi2, short, HIGHEST_HIT_COST),
            *rows,
        ]
    stiffest, lone_hit_cost = rows[0].max_qop, _lone_hit_cost(stack, settings)
    if lone_hit_cost > (COARSE_HIT_COST if short > 3 else HIGHEST_HIT_COST):
        # Even a true track may cost more than the limits above.
        hit_cost = max(lone_hit_cost - HIGHEST_HIT_COST, 0)
        rows += [
            any_origin(stiffest, chi2, long, hit_cost),
            any_origin(soft, chi2, long, hit_cost),
            any_origin(soft, chi2, max(short, long - 2), hit_cost),
        ]
    if short == 3:  # In so short a stack, a single lost hit leaves no more than a triplet.
        rows += [any_origin(stiffest, chi2, 3, 0), any_origin(soft, chi2, 3, 0)]
    max_slope = float(np.tan(settings.max_angle))
    return [
        CaIteration(
            *row[:6], float(row.hit_cost * (row.min_hits - 2)), max_slope, settings.max_work
        )
        for row in rows
        if geometry.target or not row.from_target
    ]


def _lone_hit_cost(stack: Stack, settings: FindSettings) -> float:
    """Returns about the cost of a true hit that has a typical station to itself.

    That is χ² + 2 ln(area · density), with a mean χ² of 2 and one hit on the station's area. The
    residual x₁ − 2x₂ + x₃ of three hits has 6 times the variance of one, so area = 2π · 6 σᵤ σᵥ.
    """
    is_used = stack.planes["coordinates"] == 2
    planes, station_of = stack.planes[is_used], stack.station_of[is_used]
    station_areas = _station_areas(planes, station_of)
    sigma_product = np.hypot(planes["sigma"], settings.alignment_error).prod(axis=1)
    area_ratio = 2 * np.pi * 6 * sigma_product / station_areas[station_of]
    return float(2 * np.log(np.median(area_ratio)) + 2)


def _lowest_momentum(geometry: Geometry, stack: Stack, z: FloatArray) -> float:
    """Returns the momentum in GeV whose radius of curvature is three typical gaps between the z.

    It is at least DEFAULT_MIN_MOMENTUM.
    """
    transverse_fields = np.cross(geometry.field(geometry.planes["centre"]), stack.axes[Z])
    strength = np.median(np.linalg.norm(transverse_fields, axis=1))
    return float(
        max(3 * CURVATURE_CONSTANT * strength * np.median(np.diff(z)), DEFAULT_MIN_MOMENTUM)
    )
