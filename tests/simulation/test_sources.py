"""Pairs, recoils and other collisions; amplitudes and calorimeters."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.event_model.events import MOMENTUM, Collection

from helpers import column, geometry, planes, telescope


def with_source(source, layout=None, head="", more=""):
    preset = f"presets: {{gun: {{sources: {{{source}}}, {more}}}}}\n"
    return geometry(f"{head}{preset}planes:\n{layout or planes(2)}")


def test_a_pair_and_its_recoil_make_up_the_beam():
    events = trackreco.simulate("hps", 400, preset="aprime")
    particles = Collection(events, "mc")
    momenta, first = particles.matrix(MOMENTUM), particles.offsets[:-1]
    beam = 4.5 * np.array([0.0305, 0, 1]) / np.hypot(0.0305, 1)
    assert np.allclose(momenta[first] + momenta[first + 1], beam)
    daughters = particles.integers("parent") == 0
    pairs = momenta[daughters].reshape(-1, 2, 3)
    energy = np.hypot(np.linalg.norm(pairs, axis=2), 0.000511).sum(axis=1)
    assert np.allclose(np.sqrt(energy**2 - (pairs.sum(axis=1) ** 2).sum(axis=1)), 0.1, atol=1e-5)
    assert 8 < particles.numbers("z")[daughters].mean() + 7.5 < 12
    others = particles.numbers("t")[
        (particles.integers("parent") < 0) & (particles.numbers("t") != 0)
    ]
    assert others.std() == pytest.approx(80 / 12**0.5, rel=0.05)


@pytest.mark.parametrize(
    ("head", "layout", "x_over_x0"),
    [
        (
            "",
            planes(2) + "- {material: lead, thickness: 1, centre: [0, 0, 150], size: 99}",
            1 / 5.612 + 0.6 / 93.7,
        ),
        (
            "volumes: [{material: water, centre: [0, 0, 150], size: [99, 99, 90]}]\n",
            None,
            90 / 360.8 + 0.6 / 93.7,
        ),
    ],
)
def test_photons_convert_in_seven_ninths_of_each_radiation_length(head, layout, x_over_x0):
    source = "particles: gamma, count: 1, momentum: 1, angle: 0"
    events = trackreco.simulate(with_source(source, layout, head, "conversions: true"), 20_000)
    converted = events[ak.num(events.mc_pdg) == 3]
    assert len(converted) / len(events) == pytest.approx(1 - np.exp(-7 / 9 * x_over_x0), rel=0.05)
    assert np.allclose(converted.mc_pz[:, 1] + converted.mc_pz[:, 2], 1)
    assert ak.all(ak.sum(converted.mc_q, axis=1) == 0)
    assert ak.all(ak.num(trackreco.simulate(with_source(source, layout, head), 100).mc_pdg) == 1)


def test_amplitudes_peak_where_landau_says_and_noise_is_low():
    events = trackreco.simulate("hps", 1000, preset="trident")
    amp, plane, real = (column(events, f"hit_{name}") for name in ("amp", "plane", "mc"))
    counts, edges = np.histogram(
        amp[(plane >= 300) & (plane < 900) & (real >= 0)], 30, (6e-5, 1.5e-4)
    )
    assert edges[counts.argmax()] == pytest.approx(89e-6, rel=0.08)  # Bichsel, 320 µm of silicon
    assert np.quantile(amp[(plane < 900) & (real < 0)], 0.9) < 35e-6


def test_a_calorimeter_measures_the_energy_and_ends_the_track():
    events = trackreco.simulate("hps", 5000, momentum=2)
    energies = column(events, "hit_amp")[column(events, "hit_plane") >= 900]
    assert energies.mean() == pytest.approx(2, rel=0.003)
    assert energies.std() == pytest.approx(np.hypot(0.029 * 2**0.5, 0.025 * 2), rel=0.05)
    found = trackreco.find(events, method="truth")
    assert ak.max(found.hit_plane[found.trackhit_hit]) < 900


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("particles: e-, count: 2, recoil: 4", "must be 1"),
        (
            "particles: gamma, count: 1, momentum: 1, mass: 0.1, decay: gamma -> e+ e-",
            "go together",
        ),
        (
            "particles: gamma, count: 1, momentum: 1, mass: 0.1, ctau: 0, decay: gamma -> mu+ mu-",
            "less than",
        ),
    ],
)
def test_a_source_that_cannot_be_is_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.simulate(with_source(source), 1)


def test_many_bodies_fill_phase_space_evenly():
    text = "D+ -> K- pi+ pi+"
    head = (
        f"presets: {{gun: {{sources: {{particles: D+, count: 1, momentum: 3, decay: {text}}}}}}}\n"
    )
    events = trackreco.simulate(telescope(head=head), 20_000, ideal=True)
    p = np.stack([np.array(events[f"mc_p{axis}"][:, :4]) for axis in "xyz"], axis=-1)
    energy = np.hypot(np.linalg.norm(p, axis=-1), [1.86966, 0.493677, 0.13957, 0.13957])
    np.testing.assert_allclose(p[:, 1:].sum(axis=1), p[:, 0], atol=1e-9)
    np.testing.assert_allclose(energy[:, 1:].sum(axis=1), energy[:, 0], atol=2e-4)
    one, other = (
        (energy[:, 1] + energy[:, k]) ** 2 - ((p[:, 1] + p[:, k]) ** 2).sum(1) for k in (2, 3)
    )
    inside = np.histogram2d(one, other, 3, [(1.0, 1.7), (1.0, 1.7)])[0]  # of the Dalitz plot
    assert ((inside - inside.mean()) ** 2 / inside.mean()).sum() < 26
