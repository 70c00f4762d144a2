"""Times both fit engines beside the Kalman fitter of ACTS, on the same hits and on one thread."""

import numpy as np

import trackreco
from trackreco.detector.hits import read_hits
from trackreco.events import Collection
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.stage import fit_tracks
from trackreco.fitting.tables import NUMBERS, Tracks, unfitted
from trackreco.fitting.tracks import read_membership
from trackreco.particles import by_name

from acts_telescope import geometry, run_acts
from timing import print_ratios, race, seconds

EVENTS, TRACKS, SEED, ROUNDS = 100, 200, 7, 7


def main() -> None:
    detector, reference = geometry(), run_acts(EVENTS, TRACKS, SEED)
    events = trackreco.find(reference.hits(), detector, method="truth")
    membership = read_membership(events)
    tracks = Tracks(read_hits(Collection(events, "hit"), detector), *membership[1:3])
    # ACTS leaves out the few tracks that it fails on, so only its complete events are compared.
    complete = np.repeat([len(chi2) == TRACKS for chi2 in reference.chi2], TRACKS)
    their_chi2 = np.concatenate([chi2 for chi2 in reference.chi2 if len(chi2) == TRACKS])

    def engine(**settings: object):
        """From columns of hits to columns of tracks, with packing, seeding and unpacking."""
        fits = unfitted(tracks, bool(settings.get("residuals")))
        fit_tracks(
            detector,
            tracks,
            FitSettings(**settings),
            by_name("pi"),
            np.arange(len(complete)),
            fits,
        )
        return fits

    for settings in {"engine": "vector"}, {"engine": "general", "residuals": True}:
        chi2 = engine(**settings).numbers[NUMBERS.index("chi2"), complete]
        gap = np.median(np.abs(chi2 - their_chi2))
        print(
            f"{settings['engine']}: mean χ² {chi2.mean():.2f}, ACTS {their_chi2.mean():.2f}, "
            f"median gap {gap:.3f}"
        )
        if not gap < 0.1:
            raise SystemExit("the fits disagree, so their times mean nothing")

    contenders = {
        "ACTS Kalman fitter and smoother": lambda: run_acts(EVENTS, TRACKS, SEED).seconds[
            "TrackFittingAlgorithm"
        ],
        "Vector engine, packing included": lambda: seconds(lambda: engine(engine="vector")),
        "`trackreco.fit` on awkward arrays, vector engine": lambda: seconds(
            lambda: trackreco.fit(events)
        ),
        "General engine, smoothed, with residuals": lambda: seconds(
            lambda: engine(engine="general", residuals=True)
        ),
    }
    print_ratios(race(contenders, ROUNDS), len(complete))


if __name__ == "__main__":
    main()
