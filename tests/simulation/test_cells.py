"""Hits on wires, kaons at rest, and tails in long gaps."""

import numpy as np
import pytest

import trackreco
from trackreco.event_model.events import MOMENTUM, POSITION, Collection

from helpers import BEAM, TARGET, chambers, column, geometry, planes

WIDE = "presets: {gun: {sources: {particles: pi, count: 1, momentum: 1, angle: [0, 50 deg]}}}\n"


def hits_and_crossings(events):
    hits, crossings = Collection(events, "hit"), Collection(events, "mchit")
    return hits, crossings, hits.links("mchit", crossings)


def test_a_track_fires_exactly_the_cells_that_it_crosses():
    events = trackreco.simulate(geometry(WIDE + chambers(places=[100])), 300, ideal=True)
    hits, crossings, link = hits_and_crossings(events)
    for row, (u, du) in enumerate(crossings.matrix(("u", "du"))):
        cells = np.unique(np.rint((u + du * np.linspace(-5, 5, 999)) / 10)) * 10
        assert hits.numbers("u")[link == row].tolist() == cells.tolist()
    u, du = crossings.matrix(("u", "du"))[link].T
    distance = np.abs(u - hits.numbers("u")) / np.hypot(1, du)
    assert np.std((hits.numbers("drift") - distance)[distance > 0.4]) == pytest.approx(
        0.1, rel=0.06
    )
    assert len(hits) > 1.2 * len(crossings)


def test_a_time_is_flight_drift_and_signal_travel(tmp_path):
    sensor = "{kind: wire, pitch: 10, resolution: 1 nm, drift: {distances: [0, 5], times: [0, 100], signal_speed: 20 cm/ns}}"
    (tmp_path / "a.yaml").write_text(
        f"{WIDE}sensors: {{s: {sensor}}}\nplanes: [{{id: 0, sensor: s, centre: [0, 0, 300], size: 800}}]"
    )
    events = trackreco.simulate(tmp_path / "a.yaml", 100, ideal=True)
    hits, crossings, link = hits_and_crossings(events)
    u, v, du = crossings.matrix(("u", "v", "du"))[link].T
    flight = np.sqrt(u**2 + v**2 + 300**2) * np.hypot(1, 0.13957) / 299.792458
    drift = 20 * np.abs(u - hits.numbers("u")) / np.hypot(1, du)
    np.testing.assert_allclose(hits.numbers("t"), flight + drift + (400 - v) / 200, atol=1e-3)
    assert "drift" not in hits


@pytest.mark.parametrize(("sensor", "arrival"), [("wire", "drift"), ("timed", "t")])
def test_a_cell_reports_only_its_earliest_signal(sensor, arrival):
    detector = geometry(TARGET + chambers(sensor, places=[300], angles="0"))
    every, real = (
        trackreco.simulate(detector, 30, tracks=60, ideal=ideal) for ideal in (True, False)
    )
    for event in real:
        assert len(np.unique(event.hit_u)) == len(event.hit_u)
    assert len(column(real, "hit_u")) < 0.8 * len(column(every, "hit_u"))
    assert column(real, f"hit_{arrival}").mean() < 0.9 * column(every, f"hit_{arrival}").mean()


def test_kaons_stop_throughout_the_target_and_give_three_lines():
    events = trackreco.simulate("trek", 3000, preset="kaons", ideal=True, seed=4)
    particles = Collection(events, "mc")
    pdg, momentum = particles.integers("pdg"), np.linalg.norm(particles.matrix(MOMENTUM), axis=1)
    for code, line, share in (-13, 0.2355, 0.712), (211, 0.2051, 0.232), (-11, 0.2468, 0.056):
        np.testing.assert_allclose(momentum[pdg == code], line, atol=1e-4)
        assert np.sum(pdg == code) / 3000 == pytest.approx(share, abs=0.025)
    starts = particles.matrix(POSITION)[pdg == 321]
    assert np.hypot(*starts[:, :2].T).max() < 28
    np.testing.assert_allclose(starts.std(axis=0), [14, 14, 200 / 12**0.5], rtol=0.04)
    hits = Collection(events, "hit")
    on_fibres = hits.integers("plane") == 0
    errors = hits.matrix("uv")[on_fibres] - starts[:, :2]
    np.testing.assert_allclose(errors.std(axis=0), 0.9, rtol=0.05)


@pytest.mark.parametrize("gap", [90, 1500])
def test_the_tails_of_a_gap_do_not_depend_on_how_many_kicks_it_takes(gap):
    detector = geometry(f"{BEAM}medium: air\nplanes:\n{planes(1, 'bare', z=gap)}")
    real, ideal = (
        column(trackreco.simulate(detector, 30_000, particle="mu", ideal=x), "mchit_du")
        for x in (False, True)
    )
    core = np.diff(np.quantile(real, [0.1587, 0.8413]))[0] / 2
    assert core / ideal.std() == pytest.approx(0.99, abs=0.02)
