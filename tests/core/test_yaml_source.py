"""YAML as people save and type it."""

import gzip
import typing

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trackreco
from trackreco import InputError
from trackreco.core.schema import StrictModel
from trackreco.core.units import parse_quantity
from trackreco.core.yaml_source import NAME_KEYS, parse_yaml, to_yaml
from trackreco.evaluation.limits import Range
from trackreco.io.tables.columns import NumberColumn
from trackreco.io.tables.headings import Heading
from trackreco.pipeline import stages

TEXT = """# Détecteur
description: à 30°
sensors:
  pix:
    kind: pixel
    resolution: 0.02 mm
planes:
  - id: 0
    sensor: pix
    centre: [0, 0, 300]
    size: 600
"""
RETYPED = [
    lambda text: text.replace("\n", "\r\n"),
    lambda text: text.replace("  ", "\t"),
    lambda text: text.replace(": ", ":\t"),
    lambda text: text.replace("planes", "\n \nPLANES").replace("pixel", "Pixel"),
    lambda text: text.replace("600", "60 CM").replace("300", "3e2"),
]


@given(
    changes=st.lists(st.sampled_from(RETYPED), unique=True),
    resolution=st.sampled_from(["20 µm", "20um", "2e-2", "0,02 mm", "0,02", "20 micron"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_geometry_reads_the_same_however_it_was_typed(
    tmp_path_factory, changes, resolution, encoding, pack
):
    text = TEXT.replace("0.02 mm", resolution)
    for change in changes:
        text = change(text)
    (path := tmp_path_factory.mktemp("yaml") / "a.yaml").write_bytes(pack(text.encode(encoding)))
    detector = trackreco.load_geometry(path)
    (plane,) = detector.planes
    assert detector.description == "à 30°"
    np.testing.assert_allclose(
        [*plane.sigma, *plane.half_size, plane.centre[2]], [0.02, 0.02, 300, 300, 300]
    )


@given(
    st.integers(0, len(TEXT)), st.text("0-,:[]{}&*!|>'\"#%\t\n x", max_size=4), st.integers(0, 9)
)
def test_a_damaged_geometry_is_read_or_refused_and_never_crashes(
    tmp_path_factory, place, noise, cut
):
    (path := tmp_path_factory.mktemp("yaml") / "a.yaml").write_text(
        TEXT[:place] + noise + TEXT[place + cut :]
    )
    try:
        assert len(trackreco.load_geometry(path).planes) == 1
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize("text", ["1,5", "1,500 mm", "0,5", "1,5mm"])
def test_a_comma_that_may_part_a_list_or_thousands_is_not_guessed_at(text):
    with pytest.raises(InputError, match="ambiguous"):
        parse_quantity(text, "length")


def test_milli_is_not_mega():
    assert parse_quantity("1 mev", "energy") == parse_quantity("1 MEV", "energy") == 1e-3
    with pytest.raises(InputError, match="unknown unit"):
        parse_quantity("1 meV", "energy")


def test_tabs_among_spaces_are_refused():
    with pytest.raises(InputError, match=r"line 3.*not with both"):
        parse_yaml("a:\n  b: 1\n\tc: 2\n", "a.yaml")


@pytest.mark.parametrize("directive", ["", "%YAML 1.1\n---\n", "%YAML 1.2\n---\n"])
def test_a_value_means_the_same_in_every_version(directive):
    text = directive + "{scattering: on, energy_loss: no, more: [010, 1:30, y]}"
    data = parse_yaml(text, "a.yaml").data
    assert data.pop("more") == [10, "1:30", "y"]
    settings = stages.settings_class_of("fit").model_validate(data)
    assert (settings.scattering, settings.energy_loss) == (True, False)


@pytest.mark.parametrize("name", ["2024.10", "007", "1e3", "true", "0x1F", "12"])
def test_a_name_stays_as_typed_through_a_file(tmp_path, name):
    text = f"name: {name}\n" + TEXT.replace("pix:", f"{name}:").replace(
        "sensor: pix", f"sensor: {name}"
    )
    (tmp_path / "a.yaml").write_text(text)
    trackreco.write(ak.Array({"event": [0]}), tmp_path / "a.root", tmp_path / "a.yaml")
    (tmp_path / "b.yaml").write_text(
        to_yaml(trackreco.load_geometry(tmp_path / "a.root").document.data)
    )
    detector = trackreco.load_geometry(tmp_path / "b.yaml")
    assert (detector.name, list(detector.planes_by_name)) == (name, [name])


def test_every_key_that_takes_any_text_is_known_to_take_names():
    def takes_text(kind):
        inner = typing.get_args(kind)
        return kind is str or any(
            map(takes_text, inner[1:] if typing.get_origin(kind) is dict else inner)
        )

    def descendants(model):
        return [model, *(inner for sub in model.__subclasses__() for inner in descendants(sub))]

    list(map(stages.settings_class_of, stages.NAMES))
    keys = {
        key
        for model in descendants(StrictModel)
        for key, field in model.model_fields.items()
        if takes_text(field.annotation)
    }
    from_fixed_choices = {"kind", "particle", "particles", "decay", "start", "unit"}
    assert {key for key in keys - NAME_KEYS if not key.endswith("_unit")} <= from_fixed_choices


@pytest.mark.parametrize("text", ["1.5D+02 um", "150µm", "150 Micrometers", "+.15", "0,15 mm"])
def test_numbers_with_units_follow_one_rule(text):
    column = NumberColumn(Heading("u", "u", None, ("length",)))
    column.extend([text], np.array([1]))
    limit = Range.model_validate({"min": text}).min
    assert [parse_quantity(text, "length"), limit, *column.in_base_unit(1)] == pytest.approx(
        [0.15] * 3
    )
