"""Tries doubtful fits again, with their hits in other orders and with more turns between them.

A track is first fitted as it is given, unless its hits zigzag. A good fit that goes straight on
from hit to hit proves that order, so such a track costs nothing here. For any other, the positions
of the hits suggest alternatives, and their fits decide. The constants here are empirical.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import awkward as ak
import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import PARAMETER_NAMES, QOP, W
from trackreco.event_model.events import Collection, Events, covariance_columns
from trackreco.event_model.fit_tables import DEFERRED, ENGINE_COLUMNS, FitResults, TracksToFit
from trackreco.event_model.hit_frames import sensor_frames
from trackreco.event_model.track_states import SPLIT_CROSSING
from trackreco.event_model.track_table import TrackHitTable
from trackreco.fitting.hypotheses import FitOutcome, copy_fits
from trackreco.fitting.initial.circles import (
    MIN_HELIX_HITS,
    MIN_PHASE_STEP,
    find_helices,
    helix_seeds,
)
from trackreco.fitting.initial.hit_order import HITS_PER_BATCH, Curve, HitLists
from trackreco.fitting.initial.loopers import looper_seeds
from trackreco.fitting.postfit.driver import FitObserver
from trackreco.geometry.detector import Detector, Geometry
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.surfaces.shapes import frame_at, point_on
from trackreco.numerics.algebra import add_scaled, dot, norm
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, unit_vectors
from trackreco.numerics.jagged import concatenate_ranges, offsets_from_counts, split_lists
from trackreco.numerics.jit import kernel
from trackreco.propagation.homing import TURN
from trackreco.propagation.propagator_loop import MIN_FACING_COSINE

CHI2 = ENGINE_COLUMNS.index("chi2")
COVARIANCE = [ENGINE_COLUMNS.index(name) for name in covariance_columns(PARAMETER_NAMES)]
BAD_CHI2_PER_NDF, BAD_CHI2_MARGIN = 3.0, 30.0  # A χ² is bad above the first × ndf + the second.
MAX_PLAIN_TURN = 2.0  # [rad] A fit that turns more between two hits may be going back for one.
REVERSAL_DEFECT = 30.0  # The `_defect` of reversing at a hit, which is worse than any χ².
SPLIT_DEFECT = 5.0  # That of a SPLIT_CROSSING, which is worse than any turn.
MIN_GAIN = 1.0  # Another order must lower the `_defect` by this much.
MAX_HELICES = 6  # So many numbers of turns are fitted, at most.
# A helix is fitted if its scatter is within this factor of the best one's, plus this many rad.
SCATTER_FACTOR, SCATTER_MARGIN = 3.0, 0.02
HOPELESS_CHI2_EXCESS = 100.0  # No scattering or misalignment explains such a `_chi2_excess`.
SAME_TURN = 1.0  # [rad] Two fits whose largest turns differ by less are the same.
# [−2 ln L] The turns are ambiguous unless the best fit leads by the first. The second is enough
# for a good fit of under half a turn, since few tracks make more.
MIN_LEAD, MIN_PLAIN_LEAD = 12.0, 2.0
NO_SEEDS = np.zeros((0, 4))


class Trial(NamedTuple):
    """Another way to fit some of the tracks."""

    is_tried: BoolArray  # For each track, whether it is to be fitted.
    order: IntArray  # For each place among the track hits, the given track hit that takes it.
    seeds: FloatArray  # The `FitMethod.seeds` of those places.
    trusts_seeds: bool = False  # The `FitMethod.trusts_seeds`.


TrialFitter: TypeAlias = Callable[[Trial, FitObserver | None], FitOutcome]


def _chi2_excess(results: FitResults, tracks: IntArray | slice) -> FloatArray:
    """Returns each χ² over the limit from which it is bad. It is NaN for a fit that failed."""
    limit = BAD_CHI2_PER_NDF * results.ndf[tracks] + BAD_CHI2_MARGIN
    return np.asarray(results.numbers[CHI2, tracks] / limit)


def _is_plain(results: FitResults, tracks: IntArray | slice, max_turn: float) -> BoolArray:
    """Returns whether each fit has a χ² that is not bad, and turns by less than this at a time."""
    return (_chi2_excess(results, tracks) < 1) & (results.largest_turn[tracks] < max_turn)


def _spiral_turns(batch: HitLists, helix: Curve, order: IntArray) -> FloatArray:
    """Returns the phase that a helix gains before each hit whose surface faces the field, else 0.

    Where that is large, other numbers of turns may fit too, which `try_turns` looks into.
    """
    axis = unit_vectors(batch.geometry.field(batch.frames.position))
    faces_field = np.abs((batch.frames.normal * axis).sum(axis=1)) > MIN_FACING_COSINE
    faces_field &= batch.frames.is_point & (batch.lists.counts >= MIN_HELIX_HITS)[batch.lists.track]
    return np.asarray(np.abs(batch.lists.steps(helix.progress[order])) * faces_field[order])


def _defect(results: FitResults, tracks: IntArray) -> FloatArray:
    """Returns how unlike a particle each fit is, or inf if it failed.

    It is the logarithm of a χ² that is bad, plus the largest turn. The latter counts because a
    fit that loops back for a hit is so slow that scattering excuses any χ².
    """
    turn = results.largest_turn[tracks]
    defect = np.log(np.maximum(_chi2_excess(results, tracks), 1))
    defect += np.select(
        [turn < SPLIT_CROSSING, turn < np.inf],
        [turn.clip(max=np.pi), SPLIT_DEFECT],
        REVERSAL_DEFECT,
    )
    return np.where(results.status[tracks] == Status.GOOD, defect, np.inf)


def _signed_turn(results: FitResults, tracks: IntArray) -> FloatArray:
    """Returns each fit's largest turn with the sign of its charge, or NaN if it is no track."""
    turn = results.largest_turn[tracks]
    return np.asarray(
        np.where(turn < SPLIT_CROSSING, turn, np.nan) * np.sign(results.numbers[QOP, tracks])
    )


def _helix_cost(results: FitResults, tracks: IntArray) -> FloatArray:
    """Returns each fit's −2 ln L at its best start, or inf if it failed.

    `results.cost` integrates over the start, which would favour the helix with the wider errors.
    """
    is_good = np.isfinite(_signed_turn(results, tracks))
    lower = np.zeros((is_good.sum(), len(PARAMETER_NAMES), len(PARAMETER_NAMES)))
    lower[:, *np.tril_indices(len(PARAMETER_NAMES))] = results.numbers[COVARIANCE][
        :, tracks[is_good]
    ].T
    covariance = lower + np.tril(lower, -1).transpose(0, 2, 1)
    cost = np.full(len(tracks), np.inf)
    cost[is_good] = results.cost[tracks[is_good]] + np.linalg.slogdet(covariance)[1]
    return cost


def _allows_spirals(geometry: Geometry) -> bool:
    """Returns whether any sensor that measures points faces the field."""
    sensors = np.flatnonzero(geometry.planes["coordinates"] == 2)
    frames = sensor_frames(geometry, sensors, *np.zeros((2, len(sensors))))
    cosines = (unit_vectors(geometry.field(frames.position)) * frames.normal).sum(axis=1)
    return bool((np.abs(cosines) > MIN_FACING_COSINE).any())


@kernel
def _mark_possible_spirals(
    detector: Detector, tracks: TracksToFit, chosen: IntArray, may_spiral: BoolArray
) -> None:
    """Writes whether each chosen track has enough hits, all points, and one that faces the field.

    That is the mean field at its hits.
    """
    planes, hits = detector.planes, tracks.hits
    for k, track in enumerate(chosen):
        rows = tracks.hit_rows[tracks.offsets[track] : tracks.offsets[track + 1]]
        b_field, points, faces_field = (0.0, 0.0, 0.0), 0, False
        for hit in rows:
            point = point_on(planes[hits.plane[hit]], hits.u[hit], hits.v[hit])
            b_field = add_scaled(b_field, field_at(detector.magnet, point).b_field, 1.0)
            points += 1 if planes[hits.plane[hit]].coordinates == 2 else 0
        for hit in rows:
            normal = frame_at(planes[hits.plane[hit]], hits.u[hit])[1][W]
            faces_field |= abs(dot(normal, b_field)) > MIN_FACING_COSINE * norm(b_field)
        may_spiral[k] = faces_field and points == len(rows) and points >= MIN_HELIX_HITS


class _Retries:
    """The state of the search. It improves `outcome` in place, and `order` and `seeds` follow."""

    def __init__(
        self, geometry: Geometry, tracks: TracksToFit, outcome: FitOutcome, fit: TrialFitter
    ) -> None:
        self.geometry, self.tracks, self.outcome, self.fit = geometry, tracks, outcome, fit
        self.order = np.arange(len(tracks.hit_rows))
        self.is_changed = np.zeros(len(tracks.offsets) - 1, bool)
        self.seeded_trials: list[Trial] = []  # Those that have replaced fits, with only these.

    def batches(self, chosen: IntArray) -> list[IntArray]:
        """Returns the chosen tracks in batches of about HITS_PER_BATCH hits."""
        if not len(chosen):
            return []
        offsets = offsets_from_counts(self.tracks.offsets[chosen + 1] - self.tracks.offsets[chosen])
        return [chosen[first:stop] for first, stop in split_lists(offsets, HITS_PER_BATCH)]

    def _places(self, chosen: IntArray) -> tuple[IntArray, IntArray]:
        """Returns the places of these tracks' hits, and each one's track among the `chosen`."""
        return concatenate_ranges(self.tracks.offsets[chosen], self.tracks.offsets[chosen + 1])

    def _hit_lists(self, chosen: IntArray) -> tuple[IntArray, HitLists]:
        """Returns the places of these tracks' hits, and the hits that are there now."""
        places, tracks = self._places(chosen)[0], self.tracks
        offsets = offsets_from_counts(tracks.offsets[chosen + 1] - tracks.offsets[chosen])
        hits = tracks.hits.select(tracks.hit_rows[self.order[places]])
        return places, HitLists(self.geometry, hits, offsets)

    def _mask(self, chosen: IntArray) -> BoolArray:
        """Returns whether each track is one of the chosen."""
        mask = np.zeros(len(self.is_changed), bool)
        mask[chosen] = True
        return mask

    def _trial(self, chosen: IntArray, places: IntArray, track_hits: IntArray) -> Trial:
        """Returns the trial of these tracks, with these track hits in those places."""
        order = self.order.copy()
        order[places] = track_hits
        return Trial(self._mask(chosen), order, NO_SEEDS)

    def _accept(self, chosen: IntArray, trial: Trial, outcome: FitOutcome) -> None:
        """Replaces the fits of these tracks by those of a trial."""
        places, mask = self._places(chosen)[0], self._mask(chosen)
        copy_fits(outcome, self.outcome, mask, self.tracks.offsets)
        self.order[places] = trial.order[places]
        self.is_changed |= mask
        self.seeded_trials = [t._replace(is_tried=t.is_tried & ~mask) for t in self.seeded_trials]
        if len(trial.seeds) and len(chosen):
            self.seeded_trials.append(trial._replace(is_tried=mask))

    def is_in_stack_order(self, chosen: IntArray) -> BoolArray:
        """Returns whether each track goes one way through a stack, with one hit in each station."""
        if not (stack := self.geometry.stack) or not len(chosen):
            return np.zeros(len(chosen), bool)
        places, track = self._places(chosen)
        steps = np.diff(stack.station_of[self.tracks.hits.plane[self.tracks.hit_rows[places]]])
        rises = np.bincount(track[1:], np.sign(steps) * (np.diff(track) == 0), len(chosen))
        return np.asarray(np.abs(rises) == np.bincount(track) - 1)

    def try_likeliest_order(self, chosen: IntArray) -> None:
        """Fits these tracks along their likeliest curve, and keeps the fits that are plain.

        That spares them the fit as they are given, which takes very long to fail.
        """
        places, batch = self._hit_lists(chosen)
        curve = next(batch.curves())
        new = chosen[~batch.follows(curve.progress)]
        trial = self._trial(new, places, self.order[places][batch.order_along(curve)])
        outcome = self.fit(trial, None)
        self._accept(new[_is_plain(outcome.results, new, MAX_PLAIN_TURN)], trial, outcome)

    def fit_as_given(self, chosen: IntArray, watch: FitObserver | None) -> None:
        """Fits these tracks as they are, which does not count as a change."""
        trial = Trial(self._mask(chosen), self.order, NO_SEEDS)
        copy_fits(self.fit(trial, watch), self.outcome, trial.is_tried, self.tracks.offsets)

    def try_as_loopers(self, chosen: IntArray) -> None:
        """Fits those tracks that curl along their lists from a helix for each step."""
        (places, batch), results = self._hit_lists(chosen), self.outcome.results
        is_looper, own_seeds = looper_seeds(batch.lists, batch.circles, batch.frames.position)
        if len(new := chosen[is_looper & (batch.lists.sum(~batch.frames.is_point) == 0)]):
            seeds = np.zeros((len(self.order), 4))
            seeds[places] = own_seeds
            trial = Trial(self._mask(new), self.order.copy(), seeds, trusts_seeds=True)
            outcome = self.fit(trial, None)
            wins = _is_plain(outcome.results, new, SPLIT_CROSSING)
            wins &= _defect(outcome.results, new) + MIN_GAIN < _defect(results, new)
            self._accept(new[wins], trial, outcome)

    def try_orders(self, chosen: IntArray) -> None:
        """Fits these tracks along one curve after another, until they have a plain good fit.

        A list that follows a curve either way round keeps its direction, unless it has an origin
        hit. It gives way only to an order whose χ² is not bad. A helix also seeds its fit, since
        chords mislead where a track turns by more than half a circle.
        """
        (places, batch), results = self._hit_lists(chosen), self.outcome.results
        given, lists, as_given = self.order[places], batch.lists, np.arange(len(places))
        origins, curves, tried = self.tracks.origins, list(batch.curves(as_listed=True)), [as_given]
        has_origin = origins[chosen] >= 0 if len(origins) else np.zeros(len(chosen), bool)
        is_plausible = np.any([batch.follows(curve.progress) for curve in curves], axis=0)
        is_open, circles = np.ones(len(chosen), bool), batch.circles_round()
        for curve in curves:
            is_kept = batch.follows(curve.progress) & ~has_origin
            order = np.where(is_kept[lists.track], as_given, batch.order_along(curve))
            is_new, seeds = is_open & np.isfinite(curve.progress[lists.first]), NO_SEEDS
            if curve.qop is None:
                for earlier in tried:
                    is_new &= lists.sum(order != earlier) > 0
                tried.append(np.where(is_new[lists.track], order, -1))
            else:
                is_new &= ~(is_kept & _is_plain(results, chosen, SPLIT_CROSSING))
                is_new &= lists.max(_spiral_turns(batch, curve, order)) < TURN / 2
                sense = np.sign(lists.sum(lists.steps(curve.progress[order])))[lists.track, None]
                seeds = np.zeros((len(self.order), 4))
                seeds[places] = sense * np.c_[unit_vectors(curve.tangent), curve.qop][order]
            if not len(new := chosen[is_new]):
                continue
            trial = self._trial(new, places, given[order])._replace(seeds=seeds)
            outcome = self.fit(trial, None)
            # A helix may follow any few hits, so it too must have a χ² that is not bad.
            is_enough = _is_plain(outcome.results, new, SPLIT_CROSSING)
            if curve.qop is None:
                # The legs of a track that circles are no rivals for one crossing.
                limit = np.where(circles[is_new], SPLIT_CROSSING, np.inf)
                is_enough |= ~is_plausible[is_new] & (outcome.results.largest_turn[new] < limit)
            wins = is_enough & (_defect(outcome.results, new) + MIN_GAIN < _defect(results, new))
            self._accept(new[wins], trial, outcome)
            is_open[is_new] = ~(wins & _is_plain(results, new, MAX_PLAIN_TURN))

    def try_turns(self, chosen: IntArray) -> None:
        """Fits these tracks from each helix that passes their hits, and keeps the likeliest."""
        (places, batch), results = self._hit_lists(chosen), self.outcome.results
        lists, frames, circles = batch.lists, batch.frames, batch.circles
        rates, scatters = (rows[:MAX_HELICES] for rows in find_helices(lists, circles))
        exists = np.isfinite(rates) & (scatters <= SCATTER_FACTOR * scatters[0] + SCATTER_MARGIN)
        exists &= circles.radius < self.geometry.detector.volumes["radius"][0]
        if not exists.any():
            return
        field_axis = circles.axes[lists.track, 2]
        along_field = Curve(circles.depth, frames.position, field_axis, circles.scatter)
        is_kept = batch.follows(circles.depth)[lists.track]
        order = np.where(is_kept, np.arange(len(places)), batch.order_along(along_field))
        trials, costs, turns = [], *np.full((2, *rates.shape), np.nan)
        for rank in np.flatnonzero(exists.any(axis=1)):
            tried, seeds = chosen[exists[rank]], np.zeros((len(self.order), 4))
            with np.errstate(all="ignore"):  # A track without such a helix gets NaN.
                seeds[places] = helix_seeds(lists, circles, rates[rank], order)
            trial = self._trial(tried, places, self.order[places][order])._replace(seeds=seeds)
            trials.append((rank, trial, outcome := self.fit(trial, None)))
            costs[rank, exists[rank]] = _helix_cost(outcome.results, tried)
            turns[rank, exists[rank]] = _signed_turn(outcome.results, tried)

        costs = np.where(np.isnan(costs), np.inf, costs)
        best, columns = costs.argmin(axis=0), np.arange(len(chosen))
        is_rival = np.abs(turns - turns[best, columns]) > SAME_TURN
        is_present = np.abs(turns - _signed_turn(results, chosen)) < SAME_TURN
        excess, is_confirmed = _chi2_excess(results, chosen), is_present[best, columns]
        is_plain = _is_plain(results, chosen, np.pi)
        min_lead = np.where(is_plain & is_confirmed, MIN_PLAIN_LEAD, MIN_LEAD)
        # If the present fit passes the hits as well, only more scattering speaks for another.
        passes_as_well = scatters < scatters[best, columns] + SCATTER_MARGIN
        is_ambiguous = (
            is_rival & ((is_present & passes_as_well) | (costs < costs.min(axis=0) + min_lead))
        ).any(axis=0)
        # A plain fit that no helix reproduces follows what helices cannot, such as a fringe field.
        is_open = ~is_plain | is_present.any(axis=0)
        for rank, trial, outcome in trials:
            new = (best == rank) & (costs[rank] < np.inf) & is_open
            # A fit with a NaN has failed, and loses.
            is_better = ~(
                _chi2_excess(outcome.results, chosen[new]) > np.maximum(excess[new] / 2, 1)
            )
            is_same = is_confirmed[new] & (excess[new] < 1)
            self._accept(chosen[new][is_better & ~is_same & ~is_ambiguous[new]], trial, outcome)
        # A spiral that no number of turns fits must not keep the momentum of the chords.
        is_spiral = np.abs(rates[0]) * lists.max(np.abs(lists.steps(circles.depth[order]))) > np.pi
        is_ambiguous |= (
            exists[0] & is_spiral & (_chi2_excess(results, chosen) > HOPELESS_CHI2_EXCESS)
        )
        self._mark_ambiguous(chosen[is_ambiguous & is_open])

    def _mark_ambiguous(self, chosen: IntArray) -> None:
        """Makes the fits of these tracks fail. Their hits stay in the order that they have."""
        if len(chosen):
            results, ndf = self.outcome.results, self.outcome.results.ndf[chosen]
            nothing = self.fit(Trial(self._mask(chosen[:0]), self.order, NO_SEEDS), None)
            nothing.results.plane[:], nothing.pdg[:] = results.plane, self.outcome.pdg
            copy_fits(nothing, self.outcome, self._mask(chosen), self.tracks.offsets)
            results.status[chosen], results.ndf[chosen] = Status.AMBIGUOUS_TURNS, ndf
            results.numbers[:, chosen] = np.nan


def retry_doubtful_fits(
    geometry: Geometry,
    tracks: TracksToFit,
    outcome: FitOutcome,
    fit: TrialFitter,
    watch: FitObserver | None,
) -> IntArray | None:
    """Replaces fits in `outcome` by better ones. Returns their `Trial.order`, or None for none.

    A `watch` has seen every good fit, and must not see a track twice. So only failed fits are
    then tried again, and it is shown those that succeed.
    """
    results, allows_spirals = outcome.results, geometry.derived(_allows_spirals)
    max_turn = MIN_PHASE_STEP if allows_spirals else MAX_PLAIN_TURN
    chosen = np.flatnonzero(~_is_plain(results, slice(None), max_turn))
    chosen = chosen[results.status[chosen] != Status.TOO_FEW_HITS]
    if not len(chosen):
        return None
    retries = _Retries(geometry, tracks, outcome, fit)
    if len(deferred := chosen[results.status[chosen] == DEFERRED]):
        for batch in retries.batches(deferred):
            retries.try_likeliest_order(batch)
        for batch in retries.batches(deferred[results.status[deferred] == DEFERRED]):
            retries.try_as_loopers(batch)
        if len(deferred := deferred[results.status[deferred] == DEFERRED]):
            retries.fit_as_given(deferred, watch)
        chosen = chosen[~_is_plain(results, chosen, max_turn)]
    chosen = chosen[results.status[chosen] != Status.GOOD] if watch else chosen
    # The order of the stations proves nothing if planes are tilted, so the fit must be good too.
    is_ordered = np.isfinite(_signed_turn(results, chosen)) & retries.is_in_stack_order(chosen)
    for batch in retries.batches(
        chosen[~(is_ordered | _is_plain(results, chosen, SPLIT_CROSSING))]
    ):
        retries.try_as_loopers(batch)
    for batch in retries.batches(
        chosen[~(is_ordered | _is_plain(results, chosen, MAX_PLAIN_TURN))]
    ):
        retries.try_orders(batch)
    if allows_spirals:
        may_spiral = np.zeros(len(chosen), bool)
        _mark_possible_spirals(geometry.detector, tracks, chosen, may_spiral)
        for batch in retries.batches(chosen[may_spiral]):
            retries.try_turns(batch)
    if watch:
        unseen = retries.is_changed & (results.status == Status.GOOD)
        for trial in retries.seeded_trials:
            fit(trial._replace(is_tried=trial.is_tried & unseen), watch)
            unseen &= ~trial.is_tried
        fit(Trial(unseen, retries.order, NO_SEEDS), watch)
    return retries.order if retries.is_changed.any() else None


def with_track_hits_in_order(events: Events, track_hits: TrackHitTable, order: IntArray) -> Events:
    """Returns the events with each track's rows of `trackhit` in this `Trial.order`."""
    links, sources = Collection(events, "trackhit"), np.arange(len(order))
    rows = sources[track_hits.trackhit_rows].copy()
    sources[rows] = rows[order]
    counts = np.diff(links.offsets)
    index = ak.unflatten(sources - links.offsets[links.event], counts)
    for branch in (f"trackhit_{name}" for name in links.columns):
        # A branch of the user's that only shares the prefix stays as it is.
        if events[branch].ndim > 1 and np.array_equal(ak.num(events[branch]), counts):
            events = ak.with_field(events, ak.to_packed(events[branch][index]), branch)
    return events
