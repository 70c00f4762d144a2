"""Solves the normal equations of tracks, with their constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.fitting.nodes import TIMTRACK, Batch, solvable
from trackreco.fitting.tables import Hypothesis, Tracks
from trackreco.fitting.timtrack.hops import QOP, READINGS, SIZE, SLOWNESS, TIME, TIMED
from trackreco.fitting.timtrack.masses import expected_slowness, mass_chi2
from trackreco.fitting.timtrack.readings import CLEARLY, fill_equations, qop_at
from trackreco.fitting.timtrack.sweeps import EQUATIONS, STEP, smooth, sum_equations
from trackreco.jit import Array, records
from trackreco.kalman.extensions import times
from trackreco.kalman.lagrange import constrained_solution
from trackreco.units import SPEED_OF_LIGHT

# The constraints of a run. The last is that of `mass`, where the hits do not measure the slowness.
TIES = "vertex", "speed", "mass", "assumed"
VERTEX, SPEED, MASS, ASSUMED = range(len(TIES))
LIGHT = 1 / SPEED_OF_LIGHT  # a slowness that is known no better than this counts as unmeasured
SLOW = 1.15 * LIGHT  # from here on, charges depend on the speed
FOLLOWED = 6  # passes in which the momentum follows the speed
SAME_MOMENTUM = 0.01  # a change of it by this share counts as a step of 0.1 σ


class Constraints(NamedTuple):
    """rows·δ = values, for a change δ of each first node's state. A row of zeros is none."""

    rows: Array
    values: Array


@dataclass
class TimedSolver:
    geometry: Geometry
    tracks: Tracks
    hypothesis: Hypothesis
    beta: float  # of the constraint `speed`
    smoothing: bool  # without it, the state is given at the last hit

    def equations(self, batch: Batch) -> Array:
        """A TIMED record for each node. That of a vertex measures nothing: it is a constraint."""
        timed = np.empty(len(batch.nodes), TIMED)
        fill_equations(self.geometry.detector, self.hypothesis.species, self.tracks, batch, timed)
        timed["weights"][batch.runs["first"][batch.runs["ties"][:, VERTEX] > 0]] = 0
        return timed

    def constraints(self, runs: Array, start: Array) -> Constraints:
        vertex, speed, mass, assumed = runs["ties"].T > 0
        slowness, by_qop = expected_slowness(self.hypothesis.species, start[:, QOP])
        active = np.zeros((len(start), SIZE), bool)
        active[:, 0] = active[:, 1] = vertex
        active[:, QOP], active[:, TIME] = bool(self.hypothesis.stated_qop), runs["has_time"] == 0
        active[:, SLOWNESS] = speed | mass | assumed
        rows, values = np.eye(SIZE) * active[..., None], np.zeros_like(start)
        rows[:, SLOWNESS, QOP] = -by_qop * (active[:, SLOWNESS] & ~speed)
        values[:, :2] = -start[:, :2]
        values[:, SLOWNESS] = np.where(speed, LIGHT / self.beta, slowness) - start[:, SLOWNESS]
        return Constraints(rows, values * active)

    def __call__(self, whole: Batch) -> None:
        chosen = solvable(whole)
        batch = whole._replace(runs=whole.runs[chosen])
        runs, timed = batch.runs, self.equations(batch)
        steps, sums = np.empty((len(timed), READINGS), STEP), records(EQUATIONS, len(runs))
        sum_equations(runs, timed, steps, sums)
        start, rough = (
            timed["reference"][runs["first"]],
            (runs["coarse"] > 0) | (runs["is_timed"] == 0),
        )
        with np.errstate(all="ignore"):
            constraints = self._solve(runs, sums, start, rough)
            self._write(runs, sums, start, rough)
        runs["more_ndf"] += constraints.rows[:, TIME:].any(axis=2).sum(axis=1) - 2
        smooth(batch, timed, steps, sums, 1 if self.smoothing else -1)
        whole.runs[chosen] = runs

    def _solve(self, runs: Array, sums: Array, start: Array, rough: Array) -> Constraints:
        """A rough pass keeps the slowness loosely near to that of the hypothesis."""
        information, pull, ties = sums["information"].copy(), sums["pull"].copy(), runs["ties"]
        expected = expected_slowness(self.hypothesis.species, start[:, QOP])[0]
        information[:, SLOWNESS, SLOWNESS] += rough / LIGHT**2
        pull[:, SLOWNESS] += rough * (expected - start[:, SLOWNESS]) / LIGHT**2
        runs["has_time"] = information[:, TIME, TIME] > 0
        for _ in range(2):
            constraints = self.constraints(runs, start)
            sums["shift"], sums["covariance"] = constrained_solution(
                information, pull, *constraints
            )
            is_vague = ~rough & ~(np.abs(sums["covariance"][:, SLOWNESS, SLOWNESS]) < LIGHT**2)
            is_vague &= ~ties[:, SPEED:].any(axis=1)
            if not is_vague.any():
                break
            ties[is_vague, ASSUMED] = 1
        return constraints

    def _write(self, runs: Array, sums: Array, start: Array, rough: Array) -> None:
        shift, covariance, solution = sums["shift"], sums["covariance"], runs["solution"]
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        significance = (shift * times(sums["information"], shift)).sum(axis=1)
        solution["chi2"] = sums["chi2"] - 2 * (shift * sums["pull"]).sum(axis=1) + significance
        solution["significance"], solution["covariance"] = significance, covariance[:, :5, :5]
        spread = (variances * np.diagonal(sums["information"], axis1=1, axis2=2))[:, :5]
        solution["margin"] = 1 / np.abs(spread).max(axis=1)
        steps = np.abs(shift) / np.sqrt(np.where(variances > 0, variances, np.inf))
        step, state = steps[:, TIME:].max(axis=1), start + shift
        if stated := self.hypothesis.stated_qop:
            follows = (runs["solved"] < FOLLOWED) & ~runs["ties"][:, SPEED:].any(axis=1)
            follows &= runs["ranges_out"] == 0
            wanted = self._qop_from_speed(
                stated, np.abs(state[:, SLOWNESS]), variances[:, SLOWNESS]
            )
            shift[:, QOP] = np.where(follows, wanted - start[:, QOP], 0)
            runs["more_cost"] = np.log(wanted / stated) ** 2  # of a prior about the stated one
            step = np.maximum(step, 0.1 * np.abs(shift[:, QOP] / start[:, QOP]) / SAME_MOMENTUM)
        else:
            chi2 = mass_chi2(
                self.hypothesis.species, state[:, [QOP, SLOWNESS]], covariance[:, QOP::2, QOP::2]
            )
            runs["more_cost"] = np.where(runs["ties"][:, SPEED:].any(axis=1), 0, chi2)
        solution["shift"], runs["solver"] = shift[:, :5], TIMTRACK
        runs["time_step"] = np.where(runs["is_timed"], np.maximum(step, rough), np.inf)
        # To choose charges by their own size would bias them, so times choose where they can.
        tells = (runs["is_timed"] == 0) & (variances[:, SLOWNESS] < ((SLOW - LIGHT) / CLEARLY) ** 2)
        runs["is_slow"][tells] = np.abs(state[tells, SLOWNESS]) > SLOW
        runs["is_timed"] = 1

    def _qop_from_speed(self, stated: float, slowness: Array, variance: Array) -> Array:
        """Without a field, the speed tells the momentum that material sees, if it is low enough."""
        is_slow = slowness - CLEARLY * np.sqrt(variance) > LIGHT
        return np.where(is_slow, qop_at(self.hypothesis.species, slowness), stated)
