"""Runs trackreco on the outside data that TRACKRECO_REFERENCE_DATA holds. The tests use it too."""

from pathlib import Path

import awkward as ak
import numpy as np
import uproot

import trackreco
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.core.yaml_source import YamlDocument
from trackreco.event_model.events import Collection
from trackreco.event_model.track_table import read_track_hits
from trackreco.io.importers.importer import import_file
from trackreco.io.root.header import Header
from trackreco.numerics.jagged import parents_from_offsets
from trackreco.pipeline import stages

HERE = Path(__file__).parent
DESY_TRACKS = 9549


def imported(path: Path, geometry: str, **settings: object) -> ak.Array:
    header = Header(trackreco.load_geometry(HERE / geometry))
    chosen = stages.checked_settings("import", header, None, [YamlDocument(settings, "import")])
    with path.open("rb") as stream:
        events = ak.concatenate(list(import_file(stream, str(path), header.geometry, chosen)))
    return ak.Array(events, attrs={"trackreco": header})


def _found(path: Path, geometry: str, **settings: object) -> ak.Array:
    events = imported(path, geometry, **settings)
    return trackreco.find(events, method="truth" if "hit_mc" in events.fields else "auto")


def acts_events(folder: Path) -> ak.Array:
    """With their true hit groups."""
    return _found(
        folder / "sample.root", "acts-sample.yaml", tree="hits", column={"mc": "particle_id"}
    )


def acts_comparison(folder: Path, events: ak.Array, engine: str) -> tuple[np.ndarray, np.ndarray]:
    """For u, v, φ, θ and q/p: the rms difference in σ, and the ratio of the median errors."""
    theirs = uproot.open(folder / "sample.root")["acts_fit"].arrays(library="np")
    fits = {
        name: Collection(trackreco.fit(events, engine=engine, particle=name), "track")
        for name in ("pi", "mu")
    }
    membership = read_track_hits(events)
    particle = Collection(events, "hit").integers("mc")[
        membership.hit_rows[membership.offsets[:-1]]
    ]
    rows = np.argsort(theirs["particle_id"])[particle]
    muon = theirs["mass_hypothesis"][rows] < 0.12
    values = np.where(muon[:, None], *(fits[name].matrix(PARAMETER_NAMES) for name in ("mu", "pi")))
    covariances = np.where(
        muon[:, None, None], *(fits[name].covariances(PARAMETER_NAMES) for name in ("mu", "pi"))
    )

    def with_angles(p: np.ndarray) -> np.ndarray:
        """The beam is along x, u along y and v along z."""
        return np.c_[
            p[:, :2], np.arctan(p[:, 2]), np.arctan2(np.hypot(1, p[:, 2]), p[:, 3]), p[:, 4]
        ]

    jacobians = np.stack(
        [(with_angles(values + h) - with_angles(values - h)) / 2e-6 for h in 1e-6 * np.eye(5)],
        axis=-1,
    )
    errors = np.sqrt(np.einsum("nij,njk,nik->ni", jacobians, covariances, jacobians))
    expected = np.stack(
        [theirs[f"first_{name}"][rows] for name in ("u", "v", "phi", "theta", "qop")], axis=-1
    )
    their_errors = np.sqrt(theirs["first_cov"][rows][:, [0, 5, 9, 12, 14]])
    rms = np.sqrt(np.mean(((with_angles(values) - expected) / their_errors) ** 2, axis=0))
    return rms, np.median(errors, axis=0) / np.median(their_errors, axis=0)


def desy_figures(folder: Path) -> tuple[float, float]:
    """The share of reference tracks fitted with all six hits, and of tracks that mix two."""
    events = trackreco.fit(_found(folder / "hits.csv", "desy.yaml", column={"u": "x", "v": "y"}))
    tracks = read_track_hits(events)
    labels = Collection(events, "hit").integers("reference_track")[tracks.hit_rows]
    owners, count = parents_from_offsets(tracks.offsets), len(tracks.offsets) - 1
    pairs, hits = np.unique(np.c_[owners, labels][labels >= 0], axis=0, return_counts=True)
    good = Collection(events, "track").integers("status") == trackreco.Status.GOOD
    return np.sum(good[pairs[hits == 6, 0]]) / DESY_TRACKS, np.mean(
        np.bincount(pairs[:, 0], minlength=count) > 1
    )
