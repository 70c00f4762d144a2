"""What the README and the docs say, held against the product."""

import json
import re

import pytest
from click.testing import CliRunner
from trackreco.cli.main import trackreco

from trackreco.pipeline import stages

from helpers import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands_of(page):
    return [block for block in blocks_of(page, "sh") if block.startswith("trackreco")]


@pytest.mark.parametrize("page", [*filter(commands_of, PAGES)], ids=lambda page: page.name)
def test_the_commands_run(tmp_path, page):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    (tmp_path / "mine.yaml").write_text(blocks_of("README.md", "yaml")[0])
    tables = [run(f"set -e\n{block}", tmp_path).stdout for block in commands_of(page)]
    assert all("tracks" in table for table in tables)
    if page.name == "README.md":
        mass, signal, background = re.search(
            r"peak at (\S+).*\n  signal (\d+) and background (\d+)", tables[0]
        ).groups()
        assert float(mass) == pytest.approx(497.611, abs=1)
        assert int(signal) > max(200, 5 * int(background))
        assert (
            "events"
            in run(
                f"python - <<'END'\n{blocks_of(page, 'python')[0]}print('events')\nEND", tmp_path
            ).stdout
        )


def test_the_makefile_runs_in_parallel_and_fails_with_its_limits(tmp_path):
    (tmp_path / "Makefile").write_text(blocks_of("docs/pipelines.md", "make")[0])
    (tmp_path / "limits.yaml").write_text(limits := blocks_of("docs/pipelines.md", "yaml")[0])
    run("make -j3", tmp_path, MAKEFLAGS="")
    assert json.loads((tmp_path / "metrics.json").read_text())["events"] == 300
    run("make -q", tmp_path, MAKEFLAGS="")
    (tmp_path / "limits.yaml").write_text(limits.replace("99 %", "101 %"))
    assert "finding.efficiency is" in run("make", tmp_path, status=2, MAKEFLAGS="").stderr
    assert not (tmp_path / "report.html").exists()
    assert 'failures="1"' in (tmp_path / "junit.xml").read_text()


@pytest.mark.parametrize("stage", stages.NAMES)
def test_every_setting_is_listed(stage):
    text = (ROOT / "docs/commands.md").read_text()
    section = text.partition(f"\n## {stage}\n")[2].partition("\n## ")[0]
    assert [key for key in stages.model_of(stage).model_fields if f"`{key}`" not in section] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]


@pytest.mark.parametrize("name", ["", *trackreco.commands])
def test_every_help_has_an_example(name):
    text = CliRunner().invoke(trackreco, [*name.split(), "--help"]).output
    assert re.search(f"Examples?:\n.*trackreco {name}", text)


def test_the_table_of_algorithms_names_files_that_exist():
    table = (ROOT / "docs/physics.md").read_text().partition("## Which")[2].partition("\n## ")[0]
    paths = re.findall(r"`(\w+/[\w/.]*)`", table.partition("|---")[2])
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / "trackreco" / path).exists()] == []
