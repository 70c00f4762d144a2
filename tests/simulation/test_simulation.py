import awkward as ak
import numpy as np
import pytest
from scipy import stats

import trackreco
from trackreco import InputError
from trackreco.core.particles import particle_by_name, particle_by_pdg
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.numerics.formula import scratch
from trackreco.numerics.jit import kernel
from trackreco.simulation import random as rng
from trackreco.simulation.random import RandomStream

from helpers import (
    BEAM,
    column,
    geometry,
    plane_surface,
    planes,
    propagate_between,
    same,
    telescope,
)


@kernel
def draw(bits, out):
    state = scratch(RandomStream)
    state.a, state.b, state.c, state.count = 1, 2, 3, 4
    for i in range(len(bits)):
        bits[i] = rng.next_bits(state)
    for i in range(len(out)):
        out[i, 0], out[i, 1], out[i, 2] = (
            rng.normal_pair(state)[1],
            rng.gamma(state, 0.3),
            rng.poisson(state, 70.0),
        )


def test_random_numbers_against_numpy_and_scipy():
    bits, out, reference = np.zeros(9, np.uint64), np.zeros((20_000, 3)), np.random.SFC64()
    reference.state = reference.state | {"state": {"state": np.array([1, 2, 3, 4], np.uint64)}}
    draw(bits, out)
    assert bits.tolist() == reference.random_raw(9).tolist()
    assert stats.kstest(out[:, 0], "norm").pvalue > 0.01
    assert stats.kstest(out[:, 1], stats.gamma(0.3).cdf).pvalue > 0.01
    assert (out[:, 2].mean(), out[:, 2].var()) == pytest.approx((70, 70), rel=0.03)


def test_an_event_depends_on_its_seed_and_number_alone():
    events = trackreco.simulate("telescope", 100, preset="collision", seed=4)
    assert same(
        events[50:], trackreco.simulate("telescope", 50, first=50, preset="collision", seed=4)
    )
    other = trackreco.simulate("telescope", 100, preset="collision", seed=5)
    assert not np.isin(column(other, "mc_px"), column(events, "mc_px")).any()


@pytest.mark.parametrize(("particle", "time"), [("pi+", 3.368), ("proton", 4.574)])
def test_time_of_flight(particle, time):
    detector = telescope(2, BEAM, sensor="bare", z=1000)
    assert trackreco.simulate(detector, 1, particle=particle, ideal=True).mchit_t[
        0, 0
    ] == pytest.approx(time, abs=1e-3)


def after_one_plane(detector, count, **settings):
    events = trackreco.simulate(detector, 1, tracks=count, **settings)
    second = (column(events, "mchit_plane") == 1) & (column(events, "mchit_mc") < count)
    return {name: column(events, f"mchit_{name}")[second] for name in ("u", "du", "qop")}


@pytest.mark.parametrize(
    "head", ["", "medium: air\n", "medium: argon\nfield: {kind: uniform, b: [0, 1, 0]}\n"]
)
def test_ideal_noise_has_the_covariance_that_the_fit_assumes(head):
    detector = geometry(f"{head}{BEAM}planes:\n{planes(2, 'thin', z=1e-4, gap=700)}")
    seen = after_one_plane(detector, 40_000, ideal=True, particle="e+")
    transport = propagate_between(
        detector, plane_surface(detector, 0), [0, 0, 0, 0, 1], plane_surface(detector, 1), "e"
    )[1]
    values, expected = (
        np.array(list(seen.values())),
        transport.process_noise[np.ix_([0, 2, 4], [0, 2, 4])],
    )
    scale = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(
        (values.mean(axis=1) - transport.parameters[[0, 2, 4]]) / scale, 0, atol=0.02
    )
    np.testing.assert_allclose((np.cov(values) - expected) / np.outer(scale, scale), 0, atol=0.025)


def test_realistic_scattering_has_highland_core_and_tails():
    detector = telescope(2, BEAM)
    width = after_one_plane(detector, 100_000, ideal=True, particle="mu+")["du"].std()
    angles = np.abs(after_one_plane(detector, 100_000, particle="mu+")["du"]) / width
    central = angles[angles < np.quantile(angles, 0.98)]
    assert np.sqrt(np.mean(central**2)) == pytest.approx(
        stats.truncnorm(-2.326, 2.326).std(), rel=0.02
    )
    assert 0.002 < np.mean(angles > 5) < 0.006


def test_realistic_ionisation_is_landau_like():
    """In 300 µm of silicon, the Particle Data Group's most probable loss is 79 keV at βγ = 4."""
    mass, momentum = particle_by_name("mu").mass, 4 * particle_by_name("mu").mass
    seen = after_one_plane(telescope(2, BEAM), 100_000, particle="mu+", momentum=momentum)
    losses = 1e6 * (np.hypot(momentum, mass) - np.hypot(1 / seen["qop"], mass))
    counts, edges = np.histogram(losses, np.arange(40, 200, 4))
    assert edges[counts.argmax()] + 2 == pytest.approx(79, abs=5)
    assert losses.mean() == pytest.approx(117, rel=0.03)


def test_realistic_bremsstrahlung_follows_bethe_and_heitler():
    detector = telescope(2, BEAM, more="material: lead, thickness: 0.5")
    kept = 1 / after_one_plane(detector, 20_000, particle="e+", momentum=100)["qop"] / 100
    expected = stats.gamma(0.5 / 5.612 / np.log(2)).sf(-np.log([0.99, 0.9, 0.5]))
    np.testing.assert_allclose([np.mean(kept < z) for z in (0.99, 0.9, 0.5)], expected, atol=0.01)


def test_decays_conserve_four_momentum_and_follow_their_lifetime():
    head = "presets: {gun: {sources: {particles: Lambda, count: 5000, momentum: 1, decay: Lambda -> p pi-}}}\n"
    rows = Collection(trackreco.simulate(telescope(head=head, size=5000), 1, ideal=True), "mc")
    parent, momentum = rows.integers("parent")[5000::2], rows.matrix(MOMENTUM)
    energy = np.hypot(
        np.linalg.norm(momentum, axis=1),
        [particle_by_pdg(int(code)).mass for code in rows.integers("pdg")],
    )
    four = np.c_[momentum, energy]
    np.testing.assert_allclose(four[5000::2] + four[5001::2], four[parent], atol=1e-9)
    ctau = np.linalg.norm(rows.matrix(POSITION)[5000::2], axis=1) * particle_by_name("Lambda").mass
    assert stats.kstest(ctau, stats.expon(scale=particle_by_name("Lambda").ctau).cdf).pvalue > 0.01


def test_charged_particles_decay_in_flight_unless_ideal():
    detector = telescope(2, BEAM, sensor="bare", z=1000)
    for ideal, share in (False, np.exp(-1000 * 0.4937 / 3711)), (True, 1):
        events = trackreco.simulate(detector, 1, tracks=20_000, particle="K+", ideal=ideal)
        arrived = (column(events, "mchit_mc") < 20_000) & (column(events, "mchit_plane") == 0)
        assert arrived.sum() / 20_000 == pytest.approx(share, abs=0.008)


def test_central_collisions_are_the_stated_workload():
    events = trackreco.simulate("cbm", 40, preset="central", seed=8)
    finding = trackreco.evaluate(trackreco.find(events, method="truth"))["finding"]
    assert finding["findable"] / 40 == pytest.approx(700, rel=0.05)
    assert finding["sets"]["extra"]["findable"] >= 0.25 * finding["findable"]
    assert finding["sets"]["secondary"]["findable"] >= 0.1 * finding["findable"]
    assert ak.mean(events.hit_mc[events.hit_plane > 1] < 0) >= 0.5
    assert ak.sum(events.hit_mc >= 0) / ak.count(events.mchit_mc) == pytest.approx(0.995, abs=5e-4)


def test_ghosts_are_all_the_crossings_of_fired_strips():
    detector = telescope(2, "", sensor="crossed", size=[60, 40])
    events = trackreco.simulate(detector, 1, tracks=30, particle="p")
    first = column(events, "hit_plane") == 0
    u, v, mc = (column(events, f"hit_{name}")[first] for name in ("u", "v", "mc"))
    slope = np.tan(np.radians(10))
    front, back = np.meshgrid((u + slope * v)[mc >= 0], (u - slope * v)[mc >= 0])
    expected = (front + back)[(np.abs(front - back) / (2 * slope) <= 20)] / 2
    assert len(expected) > 60
    np.testing.assert_allclose(np.sort(u), np.sort(expected))
    assert ak.all(trackreco.simulate(detector, 1, tracks=30, ideal=True).hit_mc >= 0)


def test_an_unknown_preset_names_the_choices():
    with pytest.raises(InputError, match=r"did you mean 'central'.*gun.*minbias"):
        trackreco.simulate("cbm", 1, preset="centrl")
