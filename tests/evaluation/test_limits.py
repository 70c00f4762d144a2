import copy
import json
from xml.etree import ElementTree

import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.core.yaml_source import parse_yaml
from trackreco.evaluation.accumulators import Distribution
from trackreco.evaluation.comparison import MeasuredFigure, _significance_of_change, compare_figures
from trackreco.evaluation.limits import check_limits, read_limits
from trackreco.io.root.reports import read_figures

from helpers import run


@pytest.fixture(scope="module")
def figures(collisions):
    return trackreco.evaluate(collisions)


def failures(text, figures):
    verdicts = check_limits(read_limits(parse_yaml(text, "limits.yaml")), figures)
    return [verdict.figure for verdict in verdicts if not verdict.holds]


def test_limits_nest_and_take_dots_wildcards_and_units(figures):
    assert (
        failures(
            "finding: {Efficiency: {min: 90 %}}\nfit.resolution.u.core: [10 um, 0.03]", figures
        )
        == []
    )
    assert failures("fit.pull.d*.core: {max: 0.5}\nevents: [60, 60]", figures) == [
        "fit.pull.du.core",
        "fit.pull.dv.core",
    ]


def test_a_figure_that_is_undefined_or_absent_fails(figures):
    empty = trackreco.evaluate(trackreco.find(trackreco.simulate("telescope", 2, tracks=0)))
    assert empty["finding"]["efficiency"] is None
    text = "finding.efficiency: {min: 0}\nfit.kept: {min: 0}\nfit.pull.*.core: {min: 0}"
    assert len(failures(text, empty)) == 3
    assert failures("decays.K0L.candidates: {min: 0}", figures) == ["decays.K0L.candidates"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "expected limits"),
        ("finding.efficiency: 0.99", "line 1.*such as {min"),
        ("findng.efficiency: {min: 1}", "did you mean 'finding'"),
        ("events: [0, 99]\nfinding.eficiency: {min: 1}", "line 2.*did you mean 'efficiency'"),
        ("fit.pull.u: [0.9, 1.1]", "is no number; it has count"),
        ("events: {min: 2, max: 1}", "above the max"),
        ("events: {min: 2, mx: 3}", "did you mean 'max'"),
        ("events: {min: .nan}", "finite number"),
    ],
)
def test_limits_that_name_nothing_are_refused(figures, text, cause):
    with pytest.raises(InputError, match=f"limits.yaml.*{cause}"):
        failures(text, figures)


@pytest.mark.parametrize("draw", ["standard_normal", "standard_cauchy"])
def test_the_errors_of_quantiles_are_their_spread(draw):
    samples = getattr(np.random.default_rng(0), draw)((400, 1000))
    summaries = [Distribution(sample).summary() for sample in samples]
    for key in "median", "core":
        spread, error = (
            np.std([s[key] for s in summaries]),
            np.median([s[f"{key}_err"] for s in summaries]),
        )
        assert 0.9 < error / spread < 1.25


def test_the_median_of_counts_is_a_count():
    for values, median in (np.repeat([1.0, 2, 3, 4], [231, 273, 232, 259]), 2), ([1.0, 3.0], 2):
        assert Distribution(np.array(values)).summary()["median"] == pytest.approx(median, rel=2e-3)


def test_shares_are_compared_by_their_likelihood():
    assert _significance_of_change(
        MeasuredFigure(0.5, trials=10_000), MeasuredFigure(0.51, trials=10_000)
    ) == pytest.approx(2**0.5, rel=1e-3)
    assert (
        -2
        < _significance_of_change(
            MeasuredFigure(1.0, trials=100), MeasuredFigure(0.99, trials=10_000)
        )
        < 0
    )


def test_another_seed_passes_and_a_worse_fit_is_named(collisions, figures):
    other = trackreco.vertex(
        trackreco.fit(
            trackreco.find(trackreco.simulate("telescope", 150, preset="collision", seed=9))
        )
    )
    verdicts = compare_figures(
        figures, trackreco.evaluate(trackreco.decay(other, decay="K0S -> pi+ pi-")), 4
    )
    assert len(verdicts) > 40
    assert [verdict for verdict in verdicts if not verdict.holds] == []
    worse = trackreco.evaluate(trackreco.fit(collisions, field_scale=1.01))
    moved = {verdict.figure for verdict in compare_figures(figures, worse, 4) if not verdict.holds}
    assert {"fit.resolution.dp_over_p.median", "vertex.efficiency"} <= moved
    assert "finding.efficiency" not in moved


@pytest.mark.parametrize("text", ["", "[]", '{"tracks": 1, "a": {"count": 5, "core_err": 1}}', "{"])
def test_what_is_no_figures_is_refused(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=r"a\.json"):
        read_figures(tmp_path / "a.json")


def test_the_command_exits_1_and_names_what_moved(folder, figures):
    earlier = copy.deepcopy(figures)
    earlier["finding"]["ghost_rate"] = 0.2
    (folder / "earlier.json").write_text(json.dumps(earlier))
    (folder / "limits.yaml").write_text("finding.efficiency: {min: 0.9}")
    line = (
        "trackreco evaluate all.root -q --expect limits.yaml --against earlier.json --junit a.xml"
    )
    (said,) = run(line, folder, status=1).stderr.splitlines()
    assert "finding.ghost_rate was 0.2" in said
    suites = ElementTree.parse(folder / "a.xml").getroot()
    assert [suite.get("failures") for suite in suites] == ["0", "1"]
    assert [case.get("name") for case in suites.iter("testcase") if len(case)] == [
        "finding.ghost_rate"
    ]
