"""What makes large detectors quick must give what comparing all pairs, or having no cache, does."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import trackreco
from trackreco import InputError
from trackreco.finding.seeding import sensor_layers
from trackreco.geometry import caching, detector, medium_depths
from trackreco.geometry.bvh import BoundingBox
from trackreco.geometry.layers import stations
from trackreco.geometry.surfaces.planes import blank_planes, plane_corners
from trackreco.io.geometry import files
from trackreco.numerics import kernel_cache, result_cache
from trackreco.numerics.records import records

from helpers import DIPOLE, SENSORS, SOLENOID, barrel, geometry, telescope


def scattered_planes(random, count, tilt, depth, size):
    planes = blank_planes(count)
    planes["centre"] = random.uniform(-1, 1, (count, 3)) * (500, 500, depth)
    turns = random.uniform(-1, 1, (count, 3)) * (tilt, tilt, random.choice([0, 3]))
    planes["axes"] = Rotation.from_rotvec(turns).as_matrix()
    planes["half_size"] = size * np.exp(random.normal(0, 1, (count, 2)))
    return planes


def stations_by_all_pairs(planes):
    z, corners = planes["centre"][:, 2], plane_corners(planes)
    station_of, members, station = np.zeros(len(z), int), [], 0
    for k in np.argsort(z.round(6), kind="stable"):
        if members:
            half = planes["half_size"][k]
            local = (corners[members] - planes["centre"][k]) @ planes["axes"][k, :2].T
            low, high = local.min(axis=1), local.max(axis=1)
            shared = (np.minimum(high, half) - np.maximum(low, -half)).clip(0).prod(axis=1)
            overlaps = shared > 0.3 * np.minimum((high - low).prod(axis=1), 4 * half.prod())
            is_unlike = planes["coordinates"][k] != planes["coordinates"][members[0]]
            if overlaps.any() or is_unlike or z[k] - z[members[0]] > 0.02 * np.ptp(z):
                members, station = [], station + 1
        members.append(k)
        station_of[k] = station
    return station_of


@pytest.mark.parametrize("seed", range(24))
def test_stations_are_those_of_comparing_all_pairs(seed):
    random = np.random.default_rng(seed)
    planes = scattered_planes(
        random, 600, [0, 0.05, 0.5][seed % 3], [0, 300][seed % 2], 1 + seed / 8
    )
    planes["centre"][0, 2] = 20_000
    planes["coordinates"] = random.random(len(planes)) < 0.005
    expected = stations_by_all_pairs(planes)
    assert np.bincount(expected).max() > 30
    assert stations._assign_stations(planes).tolist() == expected.tolist()


@pytest.mark.parametrize("pairs_without_hull", [0, 10**9])
def test_medium_depths_are_those_of_comparing_all_pairs(monkeypatch, pairs_without_hull):
    monkeypatch.setattr(medium_depths, "MAX_PAIRS_WITHOUT_HULL", pairs_without_hull)
    monkeypatch.setattr(medium_depths, "LINES_AT_ONCE", 70)
    planes = scattered_planes(np.random.default_rng(1), 300, 3, 500, 40)
    planes["axes"][::3] = np.eye(3)
    medium_depths.set_medium_depths(planes, face_count=100, thick=np.zeros(0, int))
    walls = planes[200:]
    for plane in planes[:200]:
        centre, normal, expected = plane["centre"], plane["axes"][2], 0
        normals = walls["axes"][:, 2]
        paths = ((walls["centre"] - centre) * normals).sum(axis=1) / (normals @ normal)
        offsets = centre + paths[:, None] * normal - walls["centre"]
        local = (walls["axes"][:, :2] @ offsets[..., None])[..., 0]
        paths = paths[(np.abs(local) <= walls["half_size"]).all(axis=1)]
        for side in -1, 1:
            ahead = side * paths[side * paths > 0]
            farthest = (side * (planes["centre"][:200] - centre) @ normal).max()
            expected += ahead.min() if len(ahead) else farthest
        assert plane["medium_depth"] == pytest.approx(expected, abs=1e-6)


def test_probes_cross_every_plane_on_their_line():
    random = np.random.default_rng(2)
    planes = scattered_planes(random, 400, 3, 500, 40)
    planes["axes"][::3] = np.eye(3)
    whole = telescope().detector._replace(planes=planes, bvh=detector.build_bvh(planes))
    probes = records(sensor_layers.Probe, 60)
    probes["position"] = random.uniform(-400, 400, (60, 3))
    probes["direction"] = [*np.eye(3), *Rotation.random(57, 3).as_matrix()[:, 0]]
    out = records(sensor_layers.ProbeCrossing, 10_000)
    nearby = whole._replace(bvh=records(BoundingBox, len(whole.bvh) + 1))
    out = out[: sensor_layers._trace_probes(whole, nearby, probes, 1e4, out)]
    assert len(out) > len(probes)
    for k, (start, direction) in enumerate(zip(probes["position"], probes["direction"])):
        normals = planes["axes"][:, 2]
        with np.errstate(all="ignore"):
            paths = ((planes["centre"] - start) * normals).sum(axis=1) / (normals @ direction)
            offsets = start + paths[:, None] * direction - planes["centre"]
            local = (planes["axes"][:, :2] @ offsets[..., None])[..., 0]
        met = np.flatnonzero((np.abs(local) <= planes["half_size"]).all(axis=1) & (paths > 0))
        assert out["plane"][out["probe"] == k].tolist() == met[paths[met].argsort()].tolist()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache for results, which takes even those of small detectors."""
    folder = tmp_path / "cache"

    def in_folder(function):
        def call(*arguments):
            with monkeypatch.context() as patch:
                patch.setattr(kernel_cache, "cache_folders", lambda: [folder])
                return function(*arguments)

        return call

    monkeypatch.setattr(result_cache, "load_cached", in_folder(kernel_cache.load_cached))
    monkeypatch.setattr(result_cache, "save_cached", in_folder(kernel_cache.save_cached))
    monkeypatch.setattr(result_cache, "MIN_CHARACTERS", 1)
    monkeypatch.setattr(caching, "MIN_CACHED_PLANES", 1)
    return folder


TEXT = f"""{DIPOLE}planes:
- {{id: 0, sensor: pix, centre: [0, 0, 100], size: 50}}
- {{table: t.csv, sensor: pix}}
corrections: [{{plane: 1, shift: [0.5, 0, 0]}}]
defaults:
  fit: {{method: guess}}
{SENSORS}"""
TABLE = "id x y z ux uy uz vx vy vz size_u size_v\n1 0 0 200 1 0 0 0 1 0 50 50\n"


def load(folder, text=TEXT, table=TABLE, name="a.yaml"):
    (folder / name).write_text(text)
    (folder / "t.csv").write_text(table)
    return trackreco.load_geometry(folder / name)


def test_a_cached_geometry_is_not_read_again_and_keeps_its_lines(tmp_path, cache, monkeypatch):
    first = load(tmp_path)
    monkeypatch.setattr(files, "parse_yaml", None)
    monkeypatch.setattr(detector, "read_planes", lambda *_: pytest.fail("it is read again"))
    again = load(tmp_path, name="b.yaml")
    assert again.planes.tobytes() == first.planes.tobytes()
    assert files.restore_geometry(first.stored(), "").planes.tobytes() == first.planes.tobytes()
    with pytest.raises(InputError, match=r"b.yaml, line 7: defaults.fit.method"):
        trackreco.fit(trackreco.find(trackreco.simulate(again, 0), method="truth"))


def test_every_edit_takes_effect(tmp_path, cache):
    seen = {load(tmp_path).planes.tobytes()}
    edits = ("size: 50", "size: 51"), ("0.5, 0", "0.6, 0"), ("silicon", "iron"), ("200", "201")
    for edit in edits:
        seen.add(load(tmp_path, TEXT.replace(*edit), TABLE.replace(*edit)).planes.tobytes())
    assert len(seen) == len(edits) + 1


def test_a_cache_that_is_damaged_or_cannot_be_written_does_no_harm(tmp_path, cache):
    expected = load(tmp_path).planes.tobytes()
    saved = {path: path.read_bytes() for path in cache.rglob("*.pickle")}
    assert len(saved) == 3
    for damage in lambda x: b"", lambda x: x[:-9], lambda x: x[:50] + bytes([x[50] ^ 1]) + x[51:]:
        for path, data in saved.items():
            path.write_bytes(damage(data))
        assert load(tmp_path).planes.tobytes() == expected
    cache.rename(tmp_path / "gone")
    cache.write_text("Not even root can make a folder here.")
    assert load(tmp_path).planes.tobytes() == expected


def test_what_is_derived_is_cached_for_each_detector_and_field(cache):
    calls = []

    @caching.cached_for_large_detectors
    def count(_):
        calls.append(None)
        return len(calls)

    one = telescope()
    others = (
        one.with_field(None, 2),
        telescope(z=101),
        telescope(head=DIPOLE + "medium: air\n"),
    )
    assert [count(x) for x in (one, *others, telescope())] == [1, 2, 3, 4, 1]


def test_cached_layers_find_the_same_tracks(cache):
    text = SOLENOID + "planes:\n" + barrel()
    events = trackreco.simulate(geometry(text), 3, seed=1)
    first, again = (trackreco.find(events, geometry=geometry(text), method="ckf") for _ in "12")
    assert list(cache.rglob("find_sensor_layers-*"))
    assert first.trackhit_hit.tolist() == again.trackhit_hit.tolist() != [[]] * 3
