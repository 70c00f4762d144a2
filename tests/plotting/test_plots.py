import io
from html.parser import HTMLParser

import awkward as ak
import numpy as np
import pytest
import uproot

import trackreco
from trackreco import InputError
from trackreco.evaluation.auto_histograms import FineAxis, SparseHistogram
from trackreco.event_model.events import Collection
from trackreco.event_model.hits import global_positions, read_hits
from trackreco.pipeline import runner
from trackreco.pipeline.job import Job
from trackreco.plotting.curves import track_curves
from trackreco.plotting.display import draw_display

from helpers import ROOT, column, run

NASTY = "<script>alert(1)</script> $x^$"


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_clouds_add_up_to_the_histogram_of_the_whole():
    x, scale = np.random.default_rng(0).lognormal(size=5000), FineAxis("x", 0.01, "log")
    cloud = SparseHistogram.from_values((scale, x[:100])).merged_with(
        SparseHistogram.from_values((scale, np.append(x[100:], [np.nan, -1])))
    )
    edges = cloud.coarse_edges(0, 20)
    assert len(edges) <= 21
    counts = np.histogram(cloud.bins(0) + 0.5, edges, weights=cloud.counts)[0]
    np.testing.assert_array_equal(counts, np.histogram(x, scale.edges(edges))[0])
    assert counts.sum() == 5000


def test_the_page_stands_alone_and_keeps_names_as_text(folder, collisions):
    text = (
        (ROOT / "geometries/telescope.yaml")
        .read_text()
        .replace("name: telescope", f"name: '{NASTY}'")
    )
    (folder / "mine.yaml").write_text(text)
    named = trackreco.decay(collisions, decay="<b>$^$[497.6 MeV] -> pi+ pi-")
    trackreco.write(named, folder / "named.root", folder / "mine.yaml")
    run("trackreco evaluate named.root --chunk-size 25 --html a.html --root a.root", folder)
    page = Tags((folder / "a.html").read_text())
    assert NASTY in page.text
    assert not {"script", "b", "link"} & {tag for tag, _ in page.tags}
    images = [own for tag, own in page.tags if tag == "img"]
    assert all(own["src"].startswith("data:image/svg") for own in images)
    titles = " ".join(own["alt"] for own in images)
    for word in (
        "Efficiency by angle",
        "δp/p by momentum",
        "Pull of qop",
        "probability",
        "residuals",
        "Position",
        "Mass of <b>",
        "Armenteros",
    ):
        assert word in titles

    with uproot.open(folder / "a.root") as file:
        assert sum(kind.startswith("TH") for kind in file.classnames().values()) == len(images)
        assert file["probability"].values().sum() == ak.sum(collisions.track_ndf > 0)
        counts, edges = file["tracks/momentum"].to_numpy()
        momenta = 1 / np.abs(column(collisions, "track_qop"))
        np.testing.assert_array_equal(counts, np.histogram(momenta, edges)[0])
        assert file["resolution/dp_over_p/momentum"].values().max() == pytest.approx(1.2, abs=0.4)


def test_drawn_tracks_run_from_their_vertex_through_their_hits(collisions):
    event, geometry = collisions[:1], collisions.attrs["trackreco"].geometry
    hits = read_hits(Collection(event, "hit"), geometry)
    curves = track_curves(event, geometry, hits)[0]
    last = global_positions(hits, geometry.planes)[
        column(event, "trackhit_hit")[np.cumsum(column(event, "track_nhits")) - 1]
    ]
    assert np.median([np.linalg.norm(curve[-1] - end) for curve, end in zip(curves, last)]) < 5
    assert np.median([np.linalg.norm(curve[0]) for curve in curves]) < 2


@pytest.mark.parametrize("name", ["alice", "barrel", "hades", "hps", "straws", "trasgo", "trek"])
def test_every_detector_is_drawn_with_its_hits(name):
    sample = ROOT / f"sample_data/{name}.root"
    events = trackreco.read(sample)[:1] if sample.exists() else trackreco.simulate(name, 1)
    draw_display(stream := io.BytesIO(), "png", events.attrs["trackreco"].geometry, events)
    assert stream.getvalue().startswith(b"\x89PNG")


def test_an_event_is_drawn_at_every_stage_and_alike_each_time(collisions):
    geometry, pictures = collisions.attrs["trackreco"].geometry, []
    empty = trackreco.fit(trackreco.find(trackreco.simulate(geometry, 1, tracks=0)))
    for event in None, empty, trackreco.find(collisions[:1]), collisions[:1], collisions[:1]:
        draw_display(stream := io.BytesIO(), "svg", geometry, event)
        pictures.append(stream.getvalue())
    assert len(set(pictures)) == 4


def test_an_event_is_picked_by_its_number(folder):
    job = Job("display", (str(folder / "all.root"),))
    assert runner.read_one_event(job, 17)[1].event.to_list() == [17]
    with pytest.raises(InputError, match="no event of the number 60"):
        runner.read_one_event(job, 60)
