"""Feeds damaged input to each of trackreco's own parsers, under a cap on memory and time.

Every case must end in a result or an `InputError`. It prints those that do not, and then exits
with 1. A case depends only on its parser and its number, so `--first N --cases 1` repeats one.
"""

import argparse
import bz2
import copy
import gzip
import io
import json
import lzma
import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path

import trackreco
from trackreco.core.decay_descriptor import parse_decay
from trackreco.core.yaml_source import to_yaml
from trackreco.io.geometry.files import built_in_geometries, geometry_yaml, restore_geometry
from trackreco.io.importers.importer import import_file
from trackreco.io.importers.settings import ImportSettings
from trackreco.io.root.header import merged_header, parse_header
from trackreco.pipeline import stages

MAX_MEMORY = 4_000_000_000  # [bytes] The cap on the address space.
MAX_SECONDS = 20  # The cap on the processor time of one case.

WORDS = [
    *"0 -1 1e999 1e-999 1e308 -1e308 5e-324 nan inf NA 1,5 1.5D+00 0x10 1_0 ٣ ² − µ".split(),
    *"9999999999999999999999 1e99999999999 4294967296 1000000 .inf ~ null true on".split(),
    *"mm cm kG T m deg rad % [mm] (cm) /T _um ^2 1/MeV A/m in units x y z r phi Bx Br Hz".split(),
    *"event plane u v t run mc var_u sigma_v -> K0S pi+ p [1GeV] &a *a <<: !!float %YAML".split(),
    *"\"'#%!*&|,;:.-+()[]{}<>@\\/\t\n\r \0\ufeff",
    *(": ", "- ", "---\n", "//", '"\\U99999999"', '"\\ud800"'),
]
VALUES = [
    *(None, True, 0, -1, 1, 3, 0.5, 1e-300, 1e300, -1e308, 10**6, 2**63, 10**400, float("nan")),
    *("", "x", "1 mm", "90 deg", "1e308 m", "\0", "\ud800", "/", [], {}, [0, 0], [0, 0, 0], [[]]),
    *([1e308] * 3, [1e-320, 0, 0], ["a"], {"kind": 1}, {"count": 10**9}, {"": None}),
]
GRID = [(x, y, z) for x in (0, 400) for y in (0, 180) for z in (0, 900)]
POINTS = "".join(f"{x} {y} {z} 0.1 1.5 -0.2\n" for x, y, z in GRID)
MAPS = [
    POINTS,
    "# Dipole\nx y z Bx By Bz\ncm cm cm kG kG kG\n" + POINTS + "END\n",
    "% Nodes: 8\n% Length unit: m\n% x,y,z,mf.Bx (T),mf.By (T),mf.Bz (T)\n"
    + POINTS.replace(" ", ","),
    "2 2 2\n1 X\n2 Y\n3 Z\n4 BX\n5 BY\n6 BZ\n0 [CGS]\n" + POINTS,
    "r/cm phi/deg z/cm Br Bphi Bz\n" + POINTS,
    "r;z;Br;Bz\n0;0;0;2\n0;900;0;2\n500,5;0;0,1;2\n500,5;900;-0,1;2\n",
]
TABLES = [
    (
        "Run 5\nrun,event,plane,u [um],v,var_u,t_ps,mc\n1,0,0,1.5,2,4,NA,1\n1,1,2,3,4,1,7,-1 # a\n(2 rows)\n",
        {},
    ),
    ('event;plane;u;v\n;;cm;cm\n0;0;"1,5";2 mm\n1;1;3;4\n', {}),
    ("# lengths in cm\nevent/I:x/D:y/D:z/D\n0 1 2 30\n1 1 2 40\n", {"in_space": True}),
    (
        "event,d0,z0,phi,theta,qop [1/MeV],var_d0,z0_err,sigma_phi,sigma_theta,sigma_qop,pdg,chi2,ndf\n"
        "0,0.1,2,1,1.2,0.001,0.01,0.1,0.001,0.001,1e-5,211,3,4\n",
        {"tracks": "perigee"},
    ),
]
PLANE_TABLES = [
    "id,x,y,z,ux,uy,uz,vx,vy,vz,size_u,size_v,sensor\n0,0,0,100,1,0,0,0,1,0,50,60,\n"
    "7,1.5,0,200,0.6,0.8,0,-0.8,0.6,0,50,60,b\n",
    "# lengths in cm\nname id x y z ux uy uz vx vy vz width_low_v width_high_v length thick/um\n"
    "front 3 0 0 10 1 0 0 0 1 0 4 6 5 300\nback 4 0 0 20 0 1 0 1 0 0 0 6 5 NA # a tip\n",
]
DECAYS = "Xi- -> (Lambda -> p pi-) pi-", "X[100 MeV, 2 mm] -> e+ e-", "K*(892)0 → 321 -211"


def damaged_text(choose, text):
    """Returns a text with a few of its pieces changed, removed or repeated."""
    for _ in range(choose.choice([1, 1, 2, 3, 8])):
        start = choose.randrange(len(text) + 1)
        stop = start + choose.choice([0, 0, 1, 1, 2, 5, 30])
        source = choose.randrange(len(text) + 1)
        piece = choose.choice(["", choose.choice(WORDS), choose.choice(WORDS), text[source:][:40]])
        text = text[:start] + piece * choose.choice([1] * 20 + [3, 300, 5000]) + text[stop:]
    return text


def damaged_file(choose, text):
    """Returns the bytes of a damaged text, which may be compressed and then damaged again."""
    data = damaged_text(choose, text).encode(choose.choice(["utf-8"] * 9 + ["utf-16"]))
    if choose.random() < 0.85:
        return data
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as members:
        members.writestr(zipfile.ZipInfo("a"), data)
    packed = gzip.compress(data, mtime=0), bz2.compress(data), lzma.compress(data, preset=0)
    data = bytearray(choose.choice([data, *packed, archive.getvalue()]) or b"?")
    for _ in range(choose.randrange(3)):
        data[choose.randrange(len(data))] = choose.randrange(256)
    return bytes(data)


def damaged_data(choose, data):
    """Returns a copy of JSON data in which a few values are replaced or removed."""
    data, places = copy.deepcopy(data), []

    def collect(part):
        for key in part if isinstance(part, dict) else range(len(part)):
            places.append((part, key))
            if isinstance(part[key], dict | list):
                collect(part[key])

    for _ in range(choose.choice([1, 1, 2, 3])):
        places.clear()
        collect(data)
        (part, key), (other, other_key) = choose.choices(places, k=2)
        part[key] = copy.deepcopy(choose.choice([*VALUES, *[other[other_key]] * 10]))
        if choose.random() < 0.1 and len(part) > 1:
            del part[key]
    return data


@cache
def geometry(name):
    return trackreco.load_geometry(name)


def fuzz_table(choose, _):
    text, settings = choose.choice(TABLES)
    stream = io.BytesIO(damaged_file(choose, text))
    list(import_file(stream, "table", geometry("telescope"), ImportSettings(**settings)))


def with_map(folder, content, keys=""):
    (folder / "map").write_bytes(content)
    (folder / "a.yaml").write_text(
        f"field: {{kind: map, file: map, {keys}}}\nsensors: {{a: {{kind: pixel, resolution: 1}}}}\n"
        "planes: [{id: 0, sensor: a, centre: [0, 0, 100], size: 100}]\n"
    )
    return trackreco.load_geometry(folder / "a.yaml")


def fuzz_map(choose, folder):
    keys = choose.choice(["", "", "mirror: {z: normal}", "sectors: 2", "length_unit: m"])
    with_map(folder, damaged_file(choose, choose.choice(MAPS)), keys)


def with_planes(folder, content):
    (folder / "planes").write_bytes(content)
    (folder / "a.yaml").write_text(
        "sensors: {a: {kind: pixel, resolution: 1, material: silicon, thickness: 1},\n"
        "  b: {kind: strip, resolution: 1}}\nplanes: [{table: planes, sensor: a}]\n"
    )
    return trackreco.load_geometry(folder / "a.yaml")


def fuzz_planes(choose, folder):
    """A table that is read must come back the same from a header, and from `info --yaml`."""
    detector = with_planes(folder, damaged_file(choose, choose.choice(PLANE_TABLES)))
    (folder / "b.yaml").write_text(geometry_yaml(detector))
    for again in (
        restore_geometry(detector.stored(), ""),
        trackreco.load_geometry(folder / "b.yaml"),
    ):
        if again.stored() != detector.stored():
            raise AssertionError("the table has changed")


def check_settings(header):
    """Reads the settings of each stage, as far as a header gives them."""
    for stage in "simulate", "fit", "decay":  # No command reads the stored settings of others.
        stages.stored_settings(header, stage)
    for stage in stages.NAMES if header.geometry else ():
        stages.layered_settings(stage, header, None, ())


def fuzz_geometry(choose, folder):
    name = choose.choice(list(built_in_geometries()))
    if choose.random() < 0.7:
        data = damaged_data(choose, geometry(name).document.data)
        detector = restore_geometry({"yaml": data, "field_map": None}, "file")
    else:
        text = built_in_geometries()[name].read_text("utf-8")
        (folder / "a.yaml").write_bytes(damaged_file(choose, text))
        detector = trackreco.load_geometry(folder / "a.yaml")
    check_settings(merged_header([], detector))
    to_yaml(detector.document.data).encode()


def fuzz_decay(choose, _):
    parse_decay(damaged_text(choose, choose.choice(DECAYS)))


@cache
def good_header(folder, number):
    if number is None:
        header = merged_header([], with_planes(folder, PLANE_TABLES[1].encode()))
    else:
        header = merged_header([], with_map(folder, MAPS[number].encode()))
    for stage in "simulate", "find", "fit":
        header = stages.header_after(
            header, stage, stages.layered_settings(stage, header, None, ())
        )
    return header.to_json()


def fuzz_header(choose, folder):
    text = good_header(folder, choose.choice([0, 4, None]))
    if choose.random() < 0.8:
        text = json.dumps(damaged_data(choose, json.loads(text)))
    else:
        text = damaged_text(choose, text)
    header = merged_header([("file", parse_header(text, "file"))], None)
    check_settings(header)
    header.to_json()


PARSERS = {
    "table": fuzz_table,
    "map": fuzz_map,
    "planes": fuzz_planes,
    "geometry": fuzz_geometry,
    "decay": fuzz_decay,
    "header": fuzz_header,
}


class OutOfTime(BaseException):
    """A case has used up its time. No handler of ordinary errors can swallow this."""


def stop(*_):
    raise OutOfTime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", default=list(PARSERS), help=", ".join(PARSERS))
    parser.add_argument("--cases", type=int, default=20_000, help="how many for each parser")
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
    signal.signal(signal.SIGVTALRM, stop)
    warnings.simplefilter("ignore", trackreco.InputWarning)
    warnings.simplefilter("error", RuntimeWarning)  # An overflow that nothing checks is a fault.
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parsers:
            outcomes = Counter({"read": 0, "refused": 0, "failed": 0})
            for case in range(arguments.first, arguments.first + arguments.cases):
                signal.setitimer(signal.ITIMER_VIRTUAL, MAX_SECONDS)
                try:
                    PARSERS[name](random.Random(f"{name} {case}"), Path(folder))
                    outcomes["read"] += 1
                except trackreco.InputError:
                    outcomes["refused"] += 1
                except (Exception, OutOfTime) as error:
                    frames = traceback.extract_tb(error.__traceback__)
                    last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
                    print(f"{name} {case}: {last.name}:{last.lineno}: {error!r:.150}", flush=True)
                    outcomes["failed"] += 1
            print(f"{name}: {', '.join(f'{n:,} {what}' for what, n in outcomes.items())}")
            failures += outcomes["failed"]
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
