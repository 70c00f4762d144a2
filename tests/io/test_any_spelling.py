"""One table and one map, written in random combinations of the forms that people use.

Each must give the digest of the clean file, or a refusal that names the cause. A refusal is right
only if the file has one of the forms that are truly ambiguous, and it is then required.
"""

import bz2
import gzip
import hashlib
import io
import itertools
import lzma
import random
import re
import warnings
import zipfile
from decimal import Decimal

import pytest

from trackreco import InputError, InputWarning
from trackreco.core.yaml_source import parse_yaml
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.field_maps import read_field_map
from trackreco.io.importers.importer import import_file
from trackreco.io.importers.settings import ImportSettings
from trackreco.io.root.digest import EventDigest

from helpers import telescope

# The spellings of some units, each with the power of ten that turns a base unit into it.
UNITS = {
    "length": {"mm": 0, "cm": -1, "m": -3, "um": 3, "µm": 3, "centimeter": -1},
    "time": {"ns": 0, "ps": 3, "us": -3},
    "field": {"T": 0, "kG": 1, "G": 4, "mT": 3, "gauss": 4, "Tesla": 0},
}
HEADINGS = "{} [{}]", "{}[{}]", "{} ({})", "{}({})", "{}/{}", "{} / {}", "{}_{}", "{} in {}"
TITLES = "Run 12, second day", "Exported on 2024-03-01 by T. Miller", "Version 3", "2024"
FOOTERS = "Total: 12 rows", "END", "(12 rows)", "# end of file", "-----"
DELIMITERS = ",", ", ", ";", "\t", " ", "    ", " | "
_random = random.Random(0)


def decimal(low, high):
    return Decimal(_random.randint(low * 1000, high * 1000)) / 1000 + Decimal("0.0001")


HIT_COLUMNS = {"run": None, "event": None, "plane": None, "u": "length", "v": "length"}
HIT_COLUMNS |= {"sigma_u": "length", "t": "time"}
HITS = [
    [
        run,
        event,
        plane,
        decimal(-90, 90),
        decimal(-90, 90),
        Decimal(plane + 1) / 64,
        decimal(0, 9) if plane else None,
    ]
    for run, event, plane in itertools.product((1, 2), (7, 2**60 + 1), range(3))
]
MAP_COLUMNS = dict.fromkeys("xyz", "length") | dict.fromkeys(("Bx", "By", "Bz"), "field")
POINTS = [
    [*map(Decimal, point), *(decimal(-1, 1) for _ in range(3))]
    for point in itertools.product(("-400.5", "400"), (-300, 0, 300), (0, 1200))
]
TELESCOPE = telescope(3)


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.txt", data)
    return stream.getvalue()


def written(choose, columns, rows):
    """Returns a table in random forms, and the cause that must be named if it is ambiguous."""
    delimiter, sign = choose.choice(DELIMITERS), choose.choice(["#", "# ", "% ", "// "])
    style = choose.choice(["none", "heading", "row", "statement", "cells", "descriptor", "prose"])
    mark, exponent = choose.choice("..,"), choose.choice(["", "", "e", "E", "D"])
    missing = choose.choice(["NA", "nan", "NULL", "N/A", *([""] if delimiter.strip() else [])])
    dimensions = sorted(set(filter(None, columns.values())))
    in_base = style in ("none", "descriptor")
    unit = {
        d: next(iter(UNITS[d])) if in_base else choose.choice(list(UNITS[d])) for d in dimensions
    }
    has_variance = "sigma_u" in columns and style != "cells" and choose.random() < 0.4
    order = choose.sample(range(len(columns)), len(columns))
    kinds = [list(columns.values())[k] for k in order]
    names = [list(columns)[k] for k in order]
    powers = [1 + (has_variance and name == "sigma_u") for name in names]
    labels = [unit.get(kind, "") + "^2" * (power - 1) for kind, power in zip(kinds, powers)]
    names = [choose.choice(["var_u", "cov_u_u"]) if p > 1 else n for n, p in zip(names, powers)]
    names = list(map(choose.choice([str, str.upper, str.lower]), names))

    def cell(value, kind, power):
        if value is None or kind is None:
            return missing if value is None else str(value)
        value = value.scaleb(UNITS[kind][unit[kind]]) ** power
        text = f"{value:e}".replace("e", exponent) if exponent else f"{value:f}"
        text = (text + "0000" * (mark == "," and "." in text and not exponent)).replace(".", mark)
        text += unit[kind] * (style == "cells")
        return f'"{text}"' if "," in text and "," in delimiter else text

    def noise():
        return choose.choices(
            ["", f"{sign}checked twice", f"{sign}{names[0]} is first"], k=choose.randrange(2)
        )

    form = choose.choice(HEADINGS)
    if style == "heading":
        names = [form.format(n, label) if label else n for n, label in zip(names, labels)]
    header = delimiter.join(names)
    if style == "descriptor":
        header = ":".join(f"{name}/{'D' if kind else 'L'}" for name, kind in zip(names, kinds))
    lines = [
        choose.choice([sign, ""]) + title for title in choose.sample(TITLES, choose.randrange(3))
    ]
    cause = None
    if style == "statement":
        lines.append(sign + ", ".join(f"{d} in {unit[d]}" for d in dimensions))
    if style == "prose":
        lines.append(f"{sign}written by our script in {' and '.join(unit.values())}")
        if any(UNITS[d][unit[d]] for d in dimensions):
            cause = rf"line {len(lines)}: .* suggests another unit"
    is_commented = choose.random() < 0.3
    if not is_commented and choose.random() < 0.3:  # An older header, which must not be taken.
        lines.append(sign + delimiter.join(reversed(columns)))
    lines += [*noise(), sign * is_commented + header]
    if style == "row":
        brackets = choose.choice(["{}", "[{}]", "({})"])
        lines.append(
            sign * is_commented + delimiter.join(brackets.format(x or "-") for x in labels)
        )
    for row in rows:
        text = delimiter.join(cell(row[k], kind, p) for k, kind, p in zip(order, kinds, powers))
        lines += [*noise(), text + choose.choice(["", "", "  # noisy"])]
    lines += choose.choices(FOOTERS, k=choose.randrange(2))
    text = choose.choice(["\n", "\r\n", "\r"]).join([*lines, *[""] * choose.randrange(2)])
    pack = choose.choice([bytes, bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
    return pack(text.encode(choose.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))), cause, text


def clean(columns, rows):
    cells = [columns, *(["" if x is None else str(x) for x in row] for row in rows)]
    return "".join(",".join(row) + "\n" for row in cells).encode()


def digest_of_hits(data, _):
    digest = EventDigest()
    for events in import_file(io.BytesIO(data), "table", TELESCOPE, ImportSettings()):
        digest.add(events)
    return str(digest)


def digest_of_map(data, folder):
    (folder / "table").write_bytes(data)
    document = parse_yaml("field: {kind: map, file: table}", "a.yaml")
    magnet = Geometry(document, lambda name: read_field_map(folder / name)).magnet
    return hashlib.sha256(magnet.knots.tobytes() + magnet.table.tobytes()).hexdigest()


@pytest.mark.parametrize(
    "seeds", [range(300), pytest.param(range(300, 5000), marks=pytest.mark.validation)], ids=str
)
@pytest.mark.parametrize(
    ("digest", "columns", "rows"),
    [(digest_of_hits, HIT_COLUMNS, HITS), (digest_of_map, MAP_COLUMNS, POINTS)],
    ids=["hits", "map"],
)
def test_any_combination_of_forms_gives_the_clean_digest(tmp_path, digest, columns, rows, seeds):
    expected = digest(clean(columns, rows), tmp_path)
    for seed in seeds:
        data, cause, text = written(random.Random(seed), columns, rows)
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                outcome = digest(data, tmp_path)
        except InputError as error:
            outcome = str(error)
        is_right = re.search(f"table, {cause}", outcome) if cause else outcome == expected
        assert is_right, f"seed {seed}: {outcome}\n{text}"
