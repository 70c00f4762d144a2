"""Runs in parts: into a folder, and on a Dask cluster of real processes on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import uproot

import trackreco
from trackreco.io.root.digest import EventDigest

from helpers import COMMAND, DIPOLE, SENSORS, run

pytestmark = pytest.mark.validation

STAGES = "--stages find,fit,vertex,decay -d 'K0S -> pi+ pi-'"


def digest(path):
    (result := EventDigest()).add(trackreco.read(path))
    return str(result)


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def parts_in(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("part-*.root")}


@contextmanager
def started(*words, **options):
    process = subprocess.Popen(list(map(str, words)), stdin=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def dask(part, *words):
    module = f"distributed.cli.dask_{part}"
    words = sys.executable, "-m", module, "--host", "127.0.0.1", "--no-dashboard", *words
    return started(*words, "--dashboard-address", "127.0.0.1:0", cwd="/", stderr=subprocess.DEVNULL)


def worker(file):
    return dask(
        "worker", "--scheduler-file", file, "--no-nanny", "--nthreads", 1, "--memory-limit", 0
    )


@contextmanager
def scheduler(file):
    with dask("scheduler", "--port", 0, "--scheduler-file", file) as process:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        yield process


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    file = tmp_path_factory.mktemp("dask") / "scheduler.json"
    with scheduler(file), worker(file):
        yield file


@pytest.fixture
def hits(folder, collisions):
    """Two files. The chain makes `all.root` of them."""
    events = trackreco.simulate("telescope", len(collisions), preset="collision", seed=3)
    trackreco.write(events[:25], folder / "a.root")
    trackreco.write(events[25:], folder / "b.root")
    return folder


def command(line, folder):
    return started(
        "bash", "-c", f"exec {COMMAND} {line}", cwd=folder, stderr=subprocess.PIPE, text=True
    )


def test_a_cluster_gives_what_one_process_gives(cluster, hits):
    address = json.loads(cluster.read_text())["address"]
    assert address.startswith("tcp://127.0.0.1:")
    simulate = "trackreco simulate -g telescope --preset collision -n 60 --seed 3 --chunk-size 25"
    run(f"{simulate} --scheduler {address} -o made/", hits)
    assert len(parts_in(hits / "made")) == 3
    there = run(
        f"trackreco run made {STAGES} --chunk-size 20 --scheduler {address} -o out.root", hits
    )
    here = run(f"trackreco run a.root b.root {STAGES} -o local.root", hits)
    assert digest(hits / "out.root") == digest(hits / "all.root")
    assert there.stderr.splitlines()[-4:] == here.stderr.splitlines()[-4:]
    assert not (hits / "out.root.parts").exists()
    evaluate = "trackreco evaluate out.root out.root --chunk-size 40 --json -"
    assert run(f"{evaluate} --scheduler {cluster}", hits).stdout == run(evaluate, hits).stdout


def test_a_table_of_planes_reaches_the_workers(cluster, tmp_path):
    rows = "".join(f"{k} 0 0 {100 * k + 100} 1 0 0 0 1 0 600 600\n" for k in range(6))
    (tmp_path / "t.csv").write_text(f"id x y z ux uy uz vx vy vz size_u size_v\n{rows}")
    (tmp_path / "a.yaml").write_text(f"{DIPOLE}planes: [{{table: t.csv, sensor: pix}}]{SENSORS}")
    simulate = "trackreco simulate -g a.yaml -n 6 --seed 1 --chunk-size 3"
    run(f"{simulate} --scheduler {cluster} -o made/ && rm t.csv", tmp_path)
    run(f"trackreco run made --stages find --scheduler {cluster} -o there.root", tmp_path)
    run("trackreco find made -o here.root", tmp_path)
    assert digest(tmp_path / "there.root") == digest(tmp_path / "here.root")


def test_a_worker_may_be_killed_midway(cluster, hits):
    import distributed

    line = f"run a.root b.root {STAGES} --chunk-size 7 --scheduler {cluster} -o out.root"
    with worker(cluster) as victim, distributed.Client(scheduler_file=str(cluster)) as client:
        client.wait_for_workers(2)
        (address,) = (name for name, pid in client.run(os.getpid).items() if pid == victim.pid)
        with command(line, hits) as job:
            wait_for(lambda: parts_in(hits / "out.root.parts") and client.processing()[address])
            victim.kill()
            assert job.wait() == 0
    assert digest(hits / "out.root") == digest(hits / "all.root")


@pytest.mark.parametrize("on_cluster", [True, False])
def test_an_interrupted_run_resumes(cluster, hits, on_cluster):
    line = (
        f"run a.root b.root {STAGES} --chunk-size 7 -o out/"
        + f" --scheduler {cluster}" * on_cluster
    )
    with command(line, hits) as job:
        wait_for(lambda: len(parts_in(hits / "out")) > 1)
        job.send_signal(signal.SIGTERM if on_cluster else signal.SIGKILL)
        assert job.wait() != 0
    assert len(before := parts_in(hits / "out")) < 9
    assert "has not finished" in run("trackreco evaluate out", hits, status=2).stderr
    said = run(f"trackreco {line}", hits).stderr
    assert "resuming" in said
    assert "find: 60 events" in said
    assert before.items() <= parts_in(hits / "out").items()
    assert digest(hits / "out") == digest(hits / "all.root")


def test_a_part_that_is_lost_or_damaged_is_made_again(hits):
    run(line := "trackreco find a.root --chunk-size 7 -o out/", hits)
    before = digest(hits / "out")
    os.truncate(hits / "out/part-000001.root", 2000)
    (hits / "out/part-000002.root").unlink()
    flipped = bytearray((hits / "out/part-000000.root").read_bytes())
    flipped[
        uproot.open(hits / "out/part-000000.root")["events/hit_u"].basket_key(0).fSeekKey + 99
    ] ^= 1
    (hits / "out/part-000000.root").write_bytes(flipped)
    assert "repeat its run" in run("trackreco info out", hits, status=2).stderr
    run(line, hits)
    assert digest(hits / "out") == before


def test_parts_of_another_run_are_never_taken(cluster, hits):
    run("trackreco find a.root -o out/", hits)
    before = parts_in(hits / "out")
    for other in "a.root --set min_hits=5", "b.root", "a.root --chunk-size 5":
        assert (
            "other inputs or settings"
            in run(f"trackreco find {other} -o out/", hits, status=2).stderr
        )
    assert "holds an input" in run("trackreco fit out -o out/", hits, status=2).stderr
    (hits / "b.root").replace(hits / "a.root")
    run("trackreco find a.root -o out/", hits, status=2)
    assert parts_in(hits / "out") == before
    (hits / "out").rename(hits / "new.root.parts")
    (hits / "new.root.parts/mine.txt").touch()
    assert "afresh" in run(f"trackreco run a.root --scheduler {cluster} -o new.root", hits).stderr
    assert len(trackreco.read(hits / "new.root")) == 35
    assert [path.name for path in (hits / "new.root.parts").iterdir()] == ["mine.txt"]


def test_other_code_of_the_same_version_neither_resumes_nor_works_for_us(cluster, hits):
    edited = (
        "from trackreco.numerics import source_digests as s; from trackreco.cli.main import main;"
        "digest = s._file_digest; s._file_digest = lambda p: digest(p)[p.name == 'units.py':];"
        "main()"
    )
    other = f'{sys.executable} -c "{edited}" run a.root --stages find'
    run("trackreco run a.root --stages find -o out/", hits)
    assert "or other code" in run(f"{other} -o out/", hits, status=2).stderr
    said = run(f"{other} --scheduler {cluster} -o new.root", hits, status=2).stderr
    assert re.search(r"has trackreco (\S+) \(code (\w+)\), and this is \1 \(code (?!\2)", said)


def test_a_fault_on_a_worker_names_its_place(cluster, folder):
    (folder / "small.yaml").write_text(
        run("trackreco info telescope --yaml | grep -v 'id: 7'", folder).stdout
    )
    said = run(
        f"trackreco run sim.root -g small.yaml --scheduler {cluster} -o out.root", folder, status=2
    )
    assert "sim.root: event" in said.stderr
    assert "unknown sensor plane '7'" in said.stderr
    assert not (folder / "out.root").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run sim.root --scheduler {} | cat", "needs -o FILE"),
        ("run --scheduler {} -o out.root < sim.root", "needs files as its input"),
        ("run sim.root --scheduler bad://127.0.0.1:1 -o out.root", "expected an address"),
        ("run sim.root --scheduler sim.root -o out.root", "expected an address"),
        ("run sim.root --scheduler none.json -o out.root", "no such file"),
        ("run sim.root --scheduler '' -o out.root", "is empty"),
        ("run . -o out.root", "not one of parts"),
    ],
)
def test_wrong_usage(cluster, folder, line, cause):
    assert cause in run(f"trackreco {line.format(cluster)}", folder, status=2).stderr


def test_a_scheduler_that_is_absent_or_lost_is_an_error(folder, monkeypatch):
    from trackreco.pipeline import cluster
    from trackreco.pipeline.job import Job

    monkeypatch.setattr(cluster, "CONNECTING", 0.3)
    for is_open in False, True:
        with socket.socket() as silent, pytest.raises(OSError, match="no Dask scheduler answers"):
            silent.bind(("127.0.0.1", 0))
            if is_open:
                silent.listen()
            job = Job("run", scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
            list(cluster.map_on_cluster(job, abs, [1], []))
    line = "run sim.root --scheduler dask.json -o out.root"
    with scheduler(folder / "dask.json") as process, command(line, folder) as job:
        assert "waiting for" in job.stderr.readline()
        process.kill()
        assert "the scheduler was lost" in job.stderr.read()
        assert job.wait() == 3
    assert not Path(folder, "out.root").exists()
