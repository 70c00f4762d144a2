"""Tracks that curl, leave the layers of a barrel and come back."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import Status

from helpers import SOLENOID, TARGET, barrel, column, geometry


def whole_tracks(events, max_hits):
    """One track in each event, of its first hits in their true order, on all legs."""
    hits = ak.argsort(events.mchit_t[events.hit_mchit])[:, :max_hits]
    events["trackhit_track"], events["trackhit_hit"] = ak.zeros_like(hits), hits
    return events[ak.num(hits) == max_hits]


def qop_pulls(fitted):
    true = fitted.mchit_qop[fitted.hit_mchit[fitted.trackhit_hit[:, :1]]]
    pulls = ak.to_numpy(ak.flatten((fitted.track_qop - true) / np.sqrt(fitted.track_cov_qop_qop)))
    return pulls[column(fitted, "track_status") == Status.GOOD]


def test_a_track_comes_back_after_most_of_a_turn():
    # Its circle is 400 to 700 mm across, so it spends over half of each turn outside the layers.
    gun = "{particles: pi, count: 1, momentum: [0.125, 0.2], angle: [80 deg, 86 deg]}"
    layers = barrel((40, 80, 130), "thin", length=60)
    detector = geometry(f"{SOLENOID}{TARGET}planes:\n{layers}presets: {{gun: {{sources: {gun}}}}}")
    events = whole_tracks(trackreco.simulate(detector, 60, ideal=True, seed=1), 12)
    fitted = trackreco.fit(events)
    pulls = qop_pulls(fitted)
    assert len(pulls) > 0.95 * len(events) > 50
    assert ak.all(fitted.trackhit_hit == events.trackhit_hit)
    assert 0.75 < pulls.std() < 1.3 and np.abs(pulls).max() < 4  # of 60, so ± 0.09
    assert 0.8 < np.nansum(column(fitted, "track_chi2")) / (19 * len(pulls)) < 1.2


@pytest.mark.validation
def test_loopers_in_the_built_in_barrel():
    events = trackreco.simulate("barrel", 600, momentum=(0.2, 0.4), ideal=True, seed=1)
    events = whole_tracks(events, 20)
    pulls = qop_pulls(trackreco.fit(events))
    assert len(pulls) > 0.85 * len(events) > 100
    assert 0.85 < np.percentile(np.abs(pulls), 68.3) < 1.15
