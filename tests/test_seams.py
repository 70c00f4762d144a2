"""Keeps the shapes of surfaces and the kinds of sensor behind their seams."""

import re

import pytest

from helpers import ROOT

PACKAGE = ROOT / "trackreco"
SEAMS = "geometry/", "propagation/", "measurements/"
PLANE = r"\b\w*(?:plane|sensor|line|cylinder)s?(?:\[[^\]]*\])?"  # How a `Plane` is called.
FORBIDDEN = {
    "kind": r"SensorKind\.(?:WIRE|FAN_STRIP)|fan_(?:radius|focus)|sensors\.fan_strips",
    "shape": (
        r"""\.is_line\b|"is_line"|\.has_(?:lines|cylinders)|\.measures_on_cylinders"""
        r"|surfaces\.(?:cylinders|lines)|(?:cylinder_coordinates|line_coordinates) import"
        rf"""|{PLANE}(?:\.radius\b|\["radius"\])"""
    ),
    "axes": rf"""{PLANE}(?:\.axes\b|\["axes"\])""",
}
# What may look behind a seam, and why.
EXCEPTIONS = {
    "finding/": ("kind", "shape", "axes"),  # Each finder still takes only some detectors.
    "fitting/fitters/vector/": ("shape", "axes"),  # It takes flat stacks, and declines the rest.
    "simulation/sensor_response.py": ("kind", "shape"),  # It is the simulation's own switch.
    "io/root/migrations.py": ("kind", "shape"),  # It lists what the first format cannot hold.
    "pipeline/description.py": ("kind", "shape"),  # It tells the user what a detector has.
    "pipeline/summary.py": ("kind", "shape"),  # It explains bad hits in the words of their sensor.
}


def looks_behind(seam):
    """The lines outside the seams that match, each after the name of its file."""
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    return [
        f"{name}: {line.strip()}"
        for name, path in files.items()
        if not name.startswith(SEAMS)
        for line in path.read_text("utf-8").splitlines()
        if re.search(FORBIDDEN[seam], line)
    ]


@pytest.mark.parametrize("seam", FORBIDDEN)
def test_nothing_looks_behind_a_seam(seam):
    allowed = tuple(place for place, seams in EXCEPTIONS.items() if seam in seams)
    assert [line for line in looks_behind(seam) if not line.startswith(allowed)] == []


@pytest.mark.parametrize(
    ("seam", "line"),
    [
        ("kind", "state.hit.kind == SensorKind.WIRE"),
        ("shape", "detector.planes[track.plane].radius == 0"),
        ("shape", 'geometry.planes["is_line"]'),
        ("axes", 'sensor_planes["axes"]'),
        ("axes", "plane.axes @ direction"),
    ],
)
def test_the_patterns_find_what_they_are_for(seam, line):
    assert re.search(FORBIDDEN[seam], line)
