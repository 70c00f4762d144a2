"""The reference of settings and functions, held against the code that it is made from."""

import pydoc
import re

import pytest
from click.testing import CliRunner
from trackreco.cli.main import trackreco as commands
from trackreco.cli.settings_help import SettingFlag

import trackreco
from trackreco.core.yaml_source import parse_yaml
from trackreco.pipeline import stages
from trackreco.pipeline.declarations import declared_functions, declared_settings
from trackreco.pipeline.reference import reference_page

from helpers import ROOT, run


def missing_from(text, stage):
    """Returns the settings of a stage that have no entry in a plain text."""
    names = stages.settings_class_of(stage).model_fields
    return [name for name in names if not re.search(rf"^ +{name}( \(|$)", text, re.MULTILINE)]


def test_the_page_is_up_to_date(tmp_path):
    printed = run("python -m trackreco.pipeline.reference", tmp_path).stdout
    assert printed == (ROOT / "docs/reference.md").read_text("utf-8"), "run 'make docs'"


@pytest.mark.parametrize("stage", stages.NAMES)
def test_every_setting_has_its_text_and_its_default(stage):
    declared = declared_settings(stage)
    assert sorted(s.name for s in declared) == sorted(stages.settings_class_of(stage).model_fields)
    keys = [key for setting in declared for key in setting.keys]
    for setting in [*declared, *keys]:
        assert re.fullmatch(r"[A-Z].*\.", setting.text, re.DOTALL), setting.name
        assert setting.default or setting.is_required or "default" in setting.text, setting.name


@pytest.mark.parametrize("stage", stages.NAMES)
def test_giving_a_listed_default_changes_nothing(stage):
    settings_class = stages.settings_class_of(stage)
    listed = ", ".join(f"{s.name}: {s.default}" for s in declared_settings(stage) if s.default)
    assert settings_class.read(parse_yaml(f"{{{listed}}}", "the reference")) == settings_class()


@pytest.mark.parametrize("stage", stages.NAMES)
def test_the_page_and_both_helps_list_every_setting(stage):
    section = reference_page().partition(f"\n## {stage}\n")[2].partition("\n## ")[0]
    names = stages.settings_class_of(stage).model_fields
    assert [name for name in names if f"\n- **`{name}`**" not in section] == []
    assert missing_from(CliRunner().invoke(commands, [stage, "--help"]).output, stage) == []
    if stage in trackreco.__all__:
        assert missing_from(pydoc.plain(pydoc.render_doc(getattr(trackreco, stage))), stage) == []


@pytest.mark.parametrize("stage", stages.NAMES)
def test_the_flag_of_a_setting_takes_its_help_from_that_setting(stage):
    names = stages.settings_class_of(stage).model_fields
    flags = [flag for flag in commands.commands[stage].params if flag.name in names]
    assert flags
    assert all(isinstance(flag, SettingFlag) and flag.help for flag in flags)


def test_every_public_name_is_described():
    assert all(f"\n### trackreco.{name}\n" in reference_page() for name in trackreco.__all__)
    for name, arguments, text in declared_functions():
        assert re.search(rf"Example:\n.*trackreco\.{name}\(", text, re.DOTALL), name
        for argument in re.findall(r"(?:^|, )\**(\w+)", arguments):
            assert f"- `{argument}`: " in text, name


def test_help_loads_no_library_that_is_slow_to_import(tmp_path):
    imports = run("trackreco find --help", tmp_path, PYTHONPROFILEIMPORTTIME="1").stderr
    assert "trackreco.pipeline.reference" in imports
    assert [name for name in ("numpy", "pydantic") if name in imports] == []


def test_help_survives_a_terminal_without_greek_letters(tmp_path):
    done = run("trackreco vertex --help | tr -cd ' -~'", tmp_path, PYTHONIOENCODING="latin-1")
    assert "chi2_cut" in done.stdout
