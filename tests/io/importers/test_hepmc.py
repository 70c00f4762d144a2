import bz2
import gzip
import lzma

import awkward as ak
import numpy as np
import pyhepmc
import pytest

import trackreco
from trackreco import InputError, InputWarning
from trackreco.core.compression import zstd

from helpers import DIPOLE, column, geometry, planes, reference_data, run, same

HEAD = "HepMC::Version 3.02.05\nHepMC::Asciiv3-START_EVENT_LISTING\n"
TAIL = "HepMC::Asciiv3-END_EVENT_LISTING\n"
# In MeV and cm: a rho whose pion counts as primary, a K0S that flies 5 cm, and a Xi that flies 3
EVENT = """E 7 5 10
U MEV CM
P 1 0 2212 0 0 9000 9048 938 4
P 2 1 213 0 0 3000 3098 775 2
P 3 1 310 0 0 2000 2061 498 2
P 4 1 3312 0 0 4000 4213 1322 2
P 5 2 211 100 0 2000 2007 140 1
V -3 0 [3] @ 0 0 5 5.15
P 6 -3 211 0 206 1000 1030 140 1
P 7 -3 -211 0 -206 1000 1030 140 1
V -4 0 [4] @ 0 0 3 3.16
P 8 -4 -211 0 10 500 519 140 1
P 9 -4 3122 0 -10 3500 3674 1116 2
P 10 9 2212 0 0 3000 3143 938 1
"""
LHEF = """<LesHouchesEvents version="3.0">
<init>
2212 2212 6500 6500 0 0 0 0 3 1
1.0 0.1 1.0 1
</init>
<event npLO="0">
4 1 1.0 91.0 0.0078 0.118
2 -1 0 0 501 0 0 0 50 50 0 0 9
-2 -1 0 0 0 501 0 0 -20 20 0 0 9
13 1 1 2 0 0 1 2 30 30.1 0.105 0 9
-13 1 1 2 0 0 -1 -2 3 3.7 0.105 0 9
<rwgt>
1.5
</rwgt>
</event>
</LesHouchesEvents>
"""


def simulated(folder, text, detector="telescope", **settings):
    (folder / "a.hepmc").write_text(text)
    return trackreco.simulate(detector, hepmc=str(folder / "a.hepmc"), **settings)


def test_final_particles_come_with_their_narrow_ancestors_in_our_units(tmp_path):
    (event,) = simulated(tmp_path, HEAD + EVENT + TAIL)
    assert event.mc_pdg[:5].to_list() == [211, 310, 211, -211, 3312]
    assert event.mc_parent[:6].to_list() == [-1, -1, 1, 1, -1, 4]
    assert event.mc_z[2] - event.mc_z[1] == pytest.approx(50)
    assert event.mc_t[2] == pytest.approx(51.5 / 299.792458)
    assert event.mc_py[2] == pytest.approx(0.206)
    assert event.mc_pz[5] != 3.5  # the Xi has decayed anew
    assert {0, 2, 3} <= set(event.hit_mc.to_list())


def test_the_generators_z_is_the_beam(tmp_path):
    turned = planes(4, z=0, more="u: [0, 1, 0], v: [0, 0, 1]").replace("[0, 0, 100]", "[100, 0, 0]")
    detector = geometry(f"{DIPOLE}target: {{centre: [-100, 0, 0]}}\nplanes:\n{turned}")
    (event,) = simulated(tmp_path, HEAD + EVENT + TAIL, detector)
    assert (event.mc_x[2], event.mc_px[1]) == pytest.approx((-50, 2))


def test_the_command_takes_a_gzipped_pipe_and_gives_what_the_library_does(tmp_path):
    events = simulated(tmp_path, HEAD + EVENT * 3000 + TAIL, first=5)
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.hepmc").read_bytes()))
    run("cat a.gz | trackreco simulate -g telescope --hepmc - --first 5 -j 2 > a.root", tmp_path)
    assert same(trackreco.read(tmp_path / "a.root"), events)
    kaons = trackreco.decay(trackreco.fit(trackreco.find(events[:100])), decay="K0S -> pi+ pi-")
    assert trackreco.evaluate(kaons)["decays"]["K0S"]["efficiency"] > 0.8


@pytest.mark.parametrize(
    ("file_format", "pack"),
    [("hepmc2", bz2.compress), ("hepmc3", lzma.compress), ("hepevt", zstd.compress)],
)
def test_each_format_and_compression_gives_the_same_particles(tmp_path, file_format, pack):
    expected = simulated(tmp_path, HEAD + EVENT * 2 + TAIL)
    with pyhepmc.open(tmp_path / "b", "w", format=file_format) as out:
        for event in pyhepmc.open(tmp_path / "a.hepmc"):
            event.set_units(pyhepmc.Units.GEV, pyhepmc.Units.MM)
            out.write(event)
    (tmp_path / "b").write_bytes(pack(b"*** a banner ***\n" + (tmp_path / "b").read_bytes()))
    events = trackreco.simulate("telescope", hepmc=str(tmp_path / "b"))
    for ours, theirs in zip(events, expected, strict=True):
        primaries = [sorted(e.mc_pz[e.mc_parent < 0].to_list()) for e in (ours, theirs)]
        np.testing.assert_allclose(*primaries)


def test_les_houches_events_empty_events_and_a_missing_last_line(tmp_path):
    assert simulated(tmp_path, LHEF).mc_pz.to_list() == [[30, 3]]
    without_beams = LHEF.replace("1 1 2 0 0", "1 0 0 0 0")
    assert simulated(tmp_path, without_beams).mc_pz.to_list() == [[30, 3]]
    with pytest.warns(InputWarning, match="later events may be missing"):
        events = simulated(tmp_path, HEAD + "E 6 0 0\nU GEV MM\n" + EVENT)
    assert [len(pdg) > 0 for pdg in events.mc_pdg] == [False, True]


def test_particles_that_the_table_lacks_keep_their_place_and_mass(tmp_path):
    # a stable stau, and a neutralino that flies 5 cm
    text = EVENT.replace("5 2 211 100 0 2000 2007 140", "5 2 1000015 100 0 20000 36056 30000")
    text = text.replace("3 1 310 0 0 2000 2061 498 2", "3 1 1000022 0 0 2000 2061 498 22")
    (event,) = events = simulated(tmp_path, HEAD + text + TAIL, ideal=True)
    assert event.mc_pdg[:4].to_list() == [1000015, 1000022, 211, -211]
    assert (event.mc_parent[:4].to_list(), event.mc_q[:2].to_list()) == ([-1, -1, 1, 1], [-1, 0])
    assert event.mc_mass[:3].to_list() == pytest.approx([30, 0.498, 0.13957], abs=1e-5)
    last = np.flatnonzero(event.mchit_mc == 0)[[0, -1]]
    distance = np.diff(trackreco.load_geometry("telescope").planes["centre"][[0, -1], 2])[0]
    beta = distance / np.diff(event.mchit_t[last])[0] / 299.792458
    assert beta == pytest.approx(20 / np.hypot(20, 30), rel=1e-3)
    with pytest.warns(InputWarning, match="1000015, so its tracks are fitted as pions"):
        fitted = trackreco.fit(trackreco.find(events, method="truth"), particle="truth")
    assert trackreco.evaluate(fitted)["finding"]["efficiency"] == 1
    said = run("trackreco simulate -g telescope --hepmc a.hepmc -o a.root", tmp_path).stderr
    assert "2 particles that the table lacks" in said


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + EVENT[:-8], "is it cut short"),
        (HEAD + EVENT.rpartition("P 10")[0], "is it cut short"),
        (HEAD + EVENT.replace("100 0 2000", "100 0 x000") + TAIL, "line 3: it is damaged"),
        (LHEF.replace("event", "evnt"), "line 8: an event has no start or no end here"),
        (LHEF[:-70], "is the file cut short"),
        (LHEF.replace("4 1 1.0", "5 1 1.0"), "the event at line 6: it is damaged"),
        ("E 0 2\n1 211 0 0 0 0 0 0 1 1 0.1\n0 0 0 0\n", "the event at line 1: it is damaged"),
        ("", "is it cut short"),
        ("event,plane\n", "this is not HepMC"),
        (HEAD + EVENT + EVENT[:200] + "\n" + TAIL, "the event at line 17: it is damaged"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"a.hepmc.*{cause}"):
        simulated(tmp_path, text)


@pytest.mark.parametrize("name", ["pythia6.dat", "sibyll21.dat"])
def test_events_of_real_generators_keep_their_momentum(name):
    lines = [line.split() for line in (reference_data("hepmc") / name).read_text().splitlines()]
    final = np.array([line[4:7] for line in lines if line[:1] == ["P"] and line[-1] == "1"], float)
    events = trackreco.simulate("alice", hepmc=str(reference_data("hepmc") / name))
    primary = column(events, "mc_parent") < 0
    total = [column(events, f"mc_p{axis}")[primary].sum() for axis in "xyz"]
    np.testing.assert_allclose(total, final.sum(axis=0), atol=1e-3)
    assert ak.count(events.hit_u) > 100
