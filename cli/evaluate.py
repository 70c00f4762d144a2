"""The command `trackreco evaluate`, which measures the reconstruction, and can test it."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from trackreco.core.errors import InputError

from . import options
from .settings_help import StageCommand

if TYPE_CHECKING:
    from trackreco.evaluation.limits import Verdict

LIMIT_FAILED = 1  # The exit status if --expect or --against fails.
REPORTS = "json", "html", "root", "junit"  # The options that name an output.


@click.command("evaluate", cls=StageCommand)
@options.inputs
@options.file("--json", text="Write the figures as JSON too. With -, in place of the table.")
@options.file("--html", text="Write a page of pictures.")
@options.file("--root", text="Write the histograms of that page.")
@options.file("--expect", text="Limits, in YAML. If one fails, the exit status is 1.")
@options.file(
    "--against", text="The JSON of an earlier run. If a figure has moved, the exit status is 1."
)
@click.option(
    "--sigmas",
    type=click.FloatRange(0, min_open=True),
    default=4.0,
    metavar="N",
    help="By how many errors a figure may move; 4 by default.",
)
@options.file("--junit", text="Write the verdicts of --expect and --against as JUnit XML.")
@options.switch("evaluate", "--residuals")
@options.scheduler
@options.common
def command(expect: str | None, against: str | None, sigmas: float, **given: Any) -> None:
    """Prints efficiencies, resolutions, pulls and mass peaks.

    Without truth, it prints residuals and χ².

    \b
    Examples:
      trackreco evaluate decays.root --json metrics.json --html report.html
      trackreco evaluate decays.root --expect limits.yaml --against earlier.json --junit junit.xml
    """
    from trackreco.core.yaml_source import read_yaml
    from trackreco.evaluation.comparison import compare_figures
    from trackreco.evaluation.limits import check_limits, read_limits
    from trackreco.io.root import reports
    from trackreco.io.root.streams import writing
    from trackreco.pipeline import runner

    from .report import print_report, report_text

    paths = {name: path for name in REPORTS if (path := given.pop(name))}
    if "junit" in paths and not (expect or against):
        raise InputError("--junit needs --expect or --against")
    limits = read_limits(read_yaml(Path(expect))) if expect else []
    earlier = reports.read_figures(Path(against)) if against else {}
    with ExitStack() as stack:
        texts = tuple(path for name, path in paths.items() if name != "root")
        job = stack.enter_context(
            options.job_for(
                "evaluate", given, (expect, against), output=paths.get("root"), reports=texts
            )
        )
        streams = {name: stack.enter_context(writing(path)) for name, path in paths.items()}
        name, figures, histograms = runner.evaluate(job, "html" in paths or "root" in paths)
        suites = {f"--expect {expect}": check_limits(limits, figures)} if expect else {}
        suites |= (
            {f"--against {against}": compare_figures(earlier, figures, sigmas)} if against else {}
        )
        if "json" in paths:
            reports.write_json(streams["json"], figures)
        if "junit" in paths:
            reports.write_junit(streams["junit"], suites)
        if "root" in paths:
            reports.write_histograms(streams["root"], histograms)
        if "html" in paths:
            from trackreco.plotting.page import html_report

            streams["html"].write(
                html_report(name, histograms, report_text(figures), suites).encode(errors="replace")
            )
    if "-" not in paths.values():
        print_report(figures)
    _conclude(figures, suites, given)


def _conclude(
    figures: dict[str, Any], suites: dict[str, list["Verdict"]], given: dict[str, Any]
) -> None:
    """Prints the summary and each failed verdict, and exits with `LIMIT_FAILED` if there is one.

    A suite without any verdict fails too, since it has tested nothing.
    """
    summary, failed = f"evaluate: {figures['events']:,} events, {figures['tracks']:,} tracks", False
    for name, verdicts in suites.items():
        summary += f"; {name}: {sum(one.holds for one in verdicts)} of {len(verdicts)} hold"
        for figure, _, text in (one for one in verdicts if not one.holds):
            click.echo(f"FAILED {name}: {figure} {text}", err=True)
        failed |= not all(one.holds for one in verdicts)
        if not verdicts:
            click.echo(f"FAILED {name}: too few entries to compare any figure", err=True)
            failed = True
    options.say(summary, given)
    if failed:
        raise click.exceptions.Exit(LIMIT_FAILED)
