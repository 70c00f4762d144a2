"""What the README and the docs say, held against the product."""

import json
import re

import pytest
from click.testing import CliRunner
from trackreco.cli.main import trackreco

from helpers import ROOT, run

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


def blocks_of(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands_of(page):
    blocks = blocks_of(page, "sh") if page != TUTORIAL else []
    return [block for block in blocks if block.startswith("trackreco")]


@pytest.mark.parametrize("page", [*filter(commands_of, PAGES)], ids=lambda page: page.name)
@pytest.mark.validation
def test_the_commands_run(tmp_path, page):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    (tmp_path / "mine.yaml").write_text(blocks_of("README.md", "yaml")[0])
    tables = [run(f"set -e\n{block}", tmp_path).stdout for block in commands_of(page)]
    assert all("tracks" in table for table in tables)
    if page == ROOT / "README.md":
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


@pytest.mark.validation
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


@pytest.mark.validation
def test_the_tutorial_shows_what_it_prints(tmp_path):
    (tmp_path / "detector.yaml").write_text(blocks_of(TUTORIAL, "yaml")[0])
    steps = re.findall(r"```(sh|python)\n([^`]*)```\s*```text\n([^`]*)```", TUTORIAL.read_text())
    assert len(steps) == len(blocks_of(TUTORIAL, "(?:sh|python)")) > 5
    for language, code, shown in steps:
        line = code if language == "sh" else f"python - <<'END'\n{code}END"
        printed = run(f"exec 2>&1\n{line}", tmp_path).stdout
        printed = re.sub(r"(?m)^.*compiling.*\n", "", printed, flags=re.IGNORECASE)
        assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
        for got, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown)):
            # Another processor rounds otherwise, and may so move a few tracks past a cut.
            got, expected = (float(number.replace(",", "")) for number in (got, expected))
            assert got == pytest.approx(expected, rel=0.02, abs=0.02)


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_modules_that_a_page_names_exist(page):
    paths = re.findall(r"`(\.?\w+/[\w/]*(?:\.py|/))`", page.read_text())
    folders = ROOT, ROOT / "trackreco"
    assert [p for p in paths if not any((folder / p).exists() for folder in folders)] == []
