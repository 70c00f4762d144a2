"""Reads and writes the reports of an evaluation: its figures, verdicts and histograms."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from trackreco.core.encoding import read_lines
from trackreco.core.errors import InputError
from trackreco.evaluation.comparison import compare_figures
from trackreco.evaluation.limits import Verdict
from trackreco.io.root.writer import new_root_file

if TYPE_CHECKING:
    from trackreco.evaluation.histograms import EvaluationHistogram


def write_json(stream: IO[bytes], figures: dict[str, Any]) -> None:
    """Writes the figures as JSON."""
    stream.write(f"{json.dumps(figures, indent=2, allow_nan=False)}\n".encode())


def read_figures(path: Path) -> dict[str, Any]:
    """Returns the figures that `evaluate --json` wrote to a file, and refuses any other JSON."""
    text = "".join(read_lines(path))
    try:
        figures: dict[str, Any] = json.loads(text)
        compare_figures(
            figures, figures, 1
        )  # This fails unless they have the structure of figures.
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError):
        raise InputError(f"{path}: these are not figures that 'evaluate --json' wrote") from None
    return figures


def write_junit(stream: IO[bytes], suites: Mapping[str, list[Verdict]]) -> None:
    """Writes the verdicts as JUnit XML, with a test case for each figure."""

    def printable(text: str) -> str:
        """Replaces the characters that XML cannot hold."""
        return "".join(c if c.isprintable() else "?" for c in text)

    root = ElementTree.Element("testsuites", name="trackreco evaluate")
    for name, verdicts in suites.items():
        failures = sum(not verdict.holds for verdict in verdicts)
        counts = {"tests": str(len(verdicts)), "failures": str(failures), "errors": "0"}
        suite = ElementTree.SubElement(root, "testsuite", counts, name=printable(name))
        for figure, holds, text in verdicts:
            case = ElementTree.SubElement(
                suite, "testcase", classname=printable(name), name=printable(figure)
            )
            if not holds:
                ElementTree.SubElement(case, "failure", message=printable(f"{figure} {text}"))
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(stream, "utf-8", xml_declaration=True)


def write_histograms(stream: IO[bytes], histograms: Iterable["EvaluationHistogram"]) -> None:
    """Writes the histograms to a ROOT file. A bin without a value is 0, with no error."""
    with new_root_file(stream, compress=True) as file:
        taken = set[str]()
        for histogram in histograms:
            name = "/".join(
                re.sub(r"[^\w+-]+", "_", part, flags=re.ASCII) for part in histogram.path
            )
            while name in taken:
                name += "_"
            taken.add(name)
            data = histogram.data.copy()
            data.name = data.label = f"{histogram.title}: {histogram.quantity}"
            for values in (data.values(), data.variances()):
                np.nan_to_num(values, copy=False)
            file[name] = data
