"""The records of road following, by which the general finder takes any sensor on any surface.

A branch is one choice of hits with its filtered estimate. Its road is the space that its errors
allow ahead of it. `road_search.py` finds the hits on that road, `hit_likelihood.py` scores them,
and `beam_search.py` keeps the best branches from one hit to the next.

An estimate has six numbers here: the five track parameters, and the time.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.indices import TIME
from trackreco.core.particles import Species
from trackreco.finding.hit_index import HitIndex
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensor_tree import SensorTree
from trackreco.numerics.arrays import FloatArray, IntArray, Matrix, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.records import (
    Flag,
    Int32,
    Matrix3,
    Record,
    RecordArray,
    RecordTable,
    StateMatrix,
    StateVector,
    Vector3,
    record_table,
    records,
    stored,
)
from trackreco.propagation.parameters import BoundParameters, FreeParameters, bound_to_free

MAX_TRACK_HITS = 1024  # A longer track ends there.
MAX_OBSTACLES = 256  # On the road from one hit to the next.
BLOCKED = -2  # The owner of a hit that is on no track, but shares a strip with one that is.
# Which hits a search may take: only its own track's, or free ones too, or also other tracks'.
OWN_HITS, FREE_HITS, ALL_HITS = range(3)
# The process noise has a core, and a tail each for a hard scatter and for radiation. No tail has
# both a kink and a loss of momentum, which would follow a pion into its muon.
CORE, HARD_SCATTER, RADIATION = range(3)


class RoadEstimate(Record, state_size=6):
    """A track on a flat surface."""

    state: StateVector  # Its parameters and its time.
    covariance: StateMatrix  # Their covariance.
    centre: Vector3  # [mm] The origin of the surface.
    axes: Matrix3  # Its rows are the surface's u, v and w.
    plane: int  # The index of the sensor that the surface belongs to.
    w_sign: float  # The sign of the momentum along w.


class RoadPrediction(RoadEstimate):
    """A branch that has been transported to a sensor."""

    jacobian: Annotated[Matrix, stored(5, 5)]  # The derivatives of its parameters by the branch's.
    path: float  # [mm] The path length from the branch.
    is_rough: Flag  # Whether a long step from the nearest exact transport has led here.


class RoadBranch(RoadEstimate):
    """One choice of hits, and the filtered estimate at the last of them."""

    score: float  # The ln of the odds that its hits are a track and not chance.
    rank: float  # That score, less what it could have gained from the hits that it has passed by.
    penalty: float  # What holes and tails of the process noise have taken from the score.
    early_end: float  # For the best branch of a search, the part of that for ending early.
    chi2: float  # The sum of its hits' predicted χ².
    coordinates: int  # How many its hits measure.
    noise_scale: float  # A factor on the process noise, which follows its residuals.
    hit: int  # Its last hit.
    side: float  # −1 or +1 for the side of a wire, and 0 if it has not chosen one.
    parent: int  # The slot of the branch that it continues, in the generation before.
    key: int  # A hash of its last few hits before this one, and of their sides.
    gain: float  # What its last hit has added to the score.
    step: float  # [mm] The path length from the hit before.
    holes: float  # How many holes it has.
    step_holes: float  # How many holes it has paid for on that way.
    noise_component: int  # CORE, HARD_SCATTER or RADIATION, on the way to that hit.
    # The parameters at the hit before, as this hit corrects them.
    smoothed_parent: Annotated[Vector, stored(5)]
    is_nonlinear: Flag  # Whether that correction is too large for one linear step.


class Ancestor(Record):
    """What is kept of a branch once its generation has passed."""

    hit: Int32  # Its last hit.
    parent: Int32  # The slot of the branch before it.


class Obstacle(Record):
    """What it costs a branch to go on beyond some point without a hit."""

    path: float  # [mm] The path length to that point.
    holes: float  # The probability that it has crossed a sensor there.
    penalty: float  # What that takes from the score.
    forgone: float  # What it takes from the rank alone, for a good hit that is passed by.


class RoadCrossing(Record):
    """A sensor on a road."""

    path: float  # [mm] The path length from the branch.
    plane: int  # The index of the sensor.


class BeamLimits(Record):
    """How widely a beam search looks."""

    width: int  # How many branches a generation keeps.
    gap: float  # A branch whose rank is so far below the best is dropped.
    floor: float  # The lowest rank of a branch.
    max_holes: float  # How many holes may lie between two hits.
    holes_per_hit: float  # A branch may have that many in all, and this many more for each hit.


class RoadCursor(Record):
    """Where a search stands, and what it may do."""

    event: int  # The event that it is in.
    first_hit: int  # The first hit of that event.
    direction: float  # ALONG_MOMENTUM or AGAINST_MOMENTUM.
    track: int  # The track that it follows again, or NONE.
    reach: int  # OWN_HITS, FREE_HITS or ALL_HITS.
    max_hits: int  # It ends when its branches have so many.
    limits: BeamLimits  # Those for the next generation.
    depth: int  # How many hits the present generation has, less one.
    child_count: int  # How many branches the next one has so far.
    best_rank: float  # The highest rank among those.
    best_gain: float  # The most that a hit has added to one of them.
    obstacle_count: int  # How many obstacles there are on the present road.
    road: int  # A serial number of that road.
    has_given_up: Flag  # Whether it has left out a window for having too many hits.
    work: int  # [hits tried] All the work so far.


class RoadRules(Record):
    """What road following needs to know of the settings and of the detector as a whole."""

    chi2_cut: float  # The largest predicted χ² of a hit that measures one coordinate.
    edge_tolerance: float  # [mm] By how much a hit may lie outside its sensor.
    max_field: float  # [T] The strongest field.
    max_stretch: float  # [mm] The longest piece of a road that is searched at once.
    following: BeamLimits  # The limits once a search has found a track.
    tries_tails: Flag  # Whether a branch without a good hit tries the tails of the process noise.
    sees_dip: Flag  # Whether any sensor measures the slope along the strips or wires of another.


class TrackSource(Record):
    """Where tracks usually come from."""

    position: Vector3  # [mm] The target's centre, or what stands for it.
    covariance: Matrix3  # [mm²] The covariance of where tracks start.
    relative_covariance: Matrix3  # If no target is stated, it is this times the distance squared.
    is_point: float  # 1 if tracks come from that position, and 0 if they run along the beam.
    beam: Vector3  # The unit vector along the beam, or else zero.
    down: Vector3  # The direction of a track that goes in at one side and out at the other.
    has_field: Flag  # Whether q/p is measured.
    fixed_qop: float  # [e/GeV] The q/p that is assumed if it is not.


class RoadSearch(NamedTuple):
    """The detector and the hits through which branches are followed."""

    detector: Detector  # The surfaces, the material and the field.
    tree: SensorTree  # The boxes around its sensors.
    hole_penalties: FloatArray  # For each plane, −ln of the probability that a crossing has no hit.
    lines_before: IntArray  # The running count of single wires among the tree's leaves.
    species: Species  # The particle that is assumed.
    rules: RecordArray[RoadRules]  # One record.
    source: RecordArray[TrackSource]  # The likeliest, and perhaps a second.
    hit_index: HitIndex  # The hits.
    owners: IntArray  # For each hit, the track that has it, or NONE.
    max_variances: FloatArray  # [mm²] For each plane, the largest variances in u and v of its hits.
    durations: FloatArray  # [ns] For each event, the time over which its hits are spread.


class RoadWorkspace(NamedTuple):
    """The memory in which one track at a time is followed."""

    cursor: RecordArray[RoadCursor]  # One record.
    generations: RecordTable[RoadBranch]  # Two rows, which take turns as parents and children.
    ancestors: RecordTable[Ancestor]  # A row for each generation.
    order: IntArray  # The slots of the present generation, by falling rank.
    obstacles: RecordArray[Obstacle]  # Those on the present road.
    crossings: RecordArray[RoadCrossing]  # The sensors on its present stretch.
    sensors: IntArray  # Room for the index of every sensor.
    fired_before: IntArray  # The running count of the leaves that have hits in the present event.
    last_road: IntArray  # For each plane, the last road on which its hits were tried.
    last_path: FloatArray  # [mm] The path length at which they were.


@formula
def parameters_of(estimate: RoadEstimate) -> Vector:
    """Returns the five track parameters of an estimate."""
    return estimate.state[:TIME]


@formula
def free_parameters_of(estimate: RoadEstimate) -> FreeParameters:
    """Returns the position, the direction and the q/p of an estimate."""
    return bound_to_free(estimate, BoundParameters(parameters_of(estimate), estimate.w_sign))


def make_road_workspace(plane_count: int, max_width: int) -> RoadWorkspace:
    """Returns a workspace for a detector with so many planes, and for generations so wide."""
    return RoadWorkspace(
        records(RoadCursor, 1),
        record_table(RoadBranch, 2, max_width),
        record_table(Ancestor, MAX_TRACK_HITS, max_width),
        np.zeros(max_width, np.int64),
        records(Obstacle, MAX_OBSTACLES),
        records(RoadCrossing, plane_count),
        np.zeros(plane_count, np.int64),
        np.zeros(plane_count + 1, np.int64),
        np.zeros(plane_count, np.int64),
        np.zeros(plane_count),
    )
