import hypothesis
import pytest

import trackreco

pytest.register_assert_rewrite("helpers")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=50, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def collisions():
    """Realistic events in a small telescope, through every stage."""
    events = trackreco.simulate("telescope", 60, preset="collision", seed=3)
    events = trackreco.vertex(trackreco.fit(trackreco.find(events)))
    return trackreco.decay(events, decay="K0S -> pi+ pi-")


@pytest.fixture
def folder(tmp_path, collisions):
    trackreco.write(collisions, tmp_path / "all.root")
    trackreco.write(trackreco.simulate("telescope", 3), tmp_path / "sim.root")
    return tmp_path
