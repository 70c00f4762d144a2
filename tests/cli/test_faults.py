"""Whatever goes wrong, no data are lost, no half file is left, and no traceback is shown."""

import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from trackreco import InputError
from trackreco.io.root.streams import check_outputs

from helpers import COMMAND, ROOT, run

ENDLESS = [COMMAND, "simulate", "-g", "telescope", "-n", str(10**9), "-o", "out.root"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_stage_fails_if_the_one_before_it_did(folder):
    line = "head -c 3000 sim.root | trackreco find | trackreco fit -o out.root"
    said = run(line, folder, status=2).stderr
    assert "cut short" in said
    assert "empty" in said
    assert not (folder / "out.root").exists()


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("trackreco simulate -g telescope -n 2000 | head -c 10 > /dev/null", 3, "closed"),
        ("trackreco evaluate all.root | true", 3, "closed"),
        ("trackreco simulate -g telescope -o /dev/full", 3, "No space left"),
        ("ulimit -f 100; trackreco merge all.root -o sim.root", 3, "sim.root: File too large"),
        ("ulimit -f 100; cat all.root | trackreco merge -o sim.root", 3, "TMPDIR"),
        ("trackreco fit all.root --drop hit -o ./all.root", 2, "is an input too"),
        ("trackreco merge < all.root >> all.root", 2, "standard output: it is an input too"),
        ("trackreco import hits.csv -g telescope -o hits.csv", 2, "is an input too"),
        ("trackreco align all.root -g mine.yaml -o mine.yaml", 2, "is an input too"),
        ("trackreco evaluate all.root --html sim.root", 2, "would overwrite a ROOT file"),
    ],
)
def test_a_failure_leaves_every_file_as_it_was(folder, line, status, cause):
    (folder / "hits.csv").write_text("event,plane,u,v\n0,0,1,1\n")
    (folder / "mine.yaml").write_text((ROOT / "geometries/telescope.yaml").read_text())
    before = contents(folder)
    assert cause in run(line, folder, status=status).stderr
    assert contents(folder) == before


def test_outputs_are_known_by_any_of_their_names(tmp_path):
    (own := tmp_path / "a.root").write_text("")
    (tmp_path / "soft").symlink_to(own)
    (tmp_path / "hard").hardlink_to(own)
    for name in "soft", "hard":
        with pytest.raises(InputError, match="is an input too"):
            check_outputs([str(tmp_path / name)], [str(own)])
    with pytest.raises(InputError, match="one place"):
        check_outputs([str(tmp_path / "new"), f"{tmp_path}/./new"], [])
    check_outputs(["/dev/null", "/dev/null"], ["/dev/null"])


def has_written(process, folder):
    files = Path(f"/proc/{process.pid}/fd").iterdir()
    try:
        return any(
            str(folder) in str(file.readlink()) and file.stat().st_size > 1e5 for file in files
        )
    except OSError:  # it has just closed one
        return False


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="this needs Linux")
@pytest.mark.parametrize("which", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_the_old_output(tmp_path, which):
    (tmp_path / "out.root").write_text("precious")
    with subprocess.Popen(
        ENDLESS,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not has_written(process, tmp_path):
            time.sleep(0.05)
        process.send_signal(which)
        said = process.communicate(timeout=300)[1].decode()
    if which != signal.SIGKILL:
        assert (process.returncode, said.splitlines()[-1]) == (
            3,
            "trackreco simulate: error: interrupted",
        )
    assert contents(tmp_path) == {"out.root": b"precious"}


STUCK = """
import sys, numpy as np
from trackreco.cli import main
from trackreco.io.root import streams
from trackreco.numerics.jit import kernel

@kernel
def spin(x):
    while x[0] >= 0:
        x[0] = np.sin(x[0]) ** 2

@main.trackreco.command()
def stuck():
    spin(np.array([-1.0]))
    streams._open_nameless = lambda folder: None  # as on a network's file system
    with streams.writing("out.root"):
        print(flush=True)
        spin(np.array([1.0]))

main.main()
"""


@pytest.mark.parametrize("which", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_kernel_that_would_never_end(tmp_path, which):
    (tmp_path / "stuck.py").write_text(STUCK)
    with subprocess.Popen(
        [sys.executable, "stuck.py", "stuck"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            process.stdout.readline()
            time.sleep(0.2)  # so that it is within the kernel
            process.send_signal(which)
            said = process.communicate(timeout=300)[1].decode()
        finally:
            process.kill()
    assert (process.returncode, said) == (3, "trackreco stuck: error: interrupted\n")
    assert list(contents(tmp_path)) == ["stuck.py"]


def test_a_terminal_gets_a_progress_bar_and_a_pipe_one_line(folder):
    line = "merge all.root -o out.root"
    assert run(f"trackreco {line}", folder).stderr == "merge: 60 events\n"
    ours, theirs = pty.openpty()
    subprocess.run(
        [COMMAND, *line.split()],
        cwd=folder,
        stderr=theirs,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    shown = os.read(ours, 100_000).decode()
    os.close(ours), os.close(theirs)
    assert "60/60" in shown
    assert shown.rstrip().endswith("merge: 60 events")


@pytest.mark.parametrize(
    ("words", "choice"),
    [
        ("trackreco ev", "evaluate"),
        ("trackreco fit --method t", "timtrack"),
        ("trackreco simulate -g ha", "hades"),
    ],
)
def test_a_shell_completes_commands_choices_and_detectors(tmp_path, words, choice):
    script = f"""eval "$(trackreco completion bash)"; COMP_WORDS=({words}); COMP_CWORD={words.count(" ")}
    _trackreco_completion trackreco; echo "${{COMPREPLY[@]}}" """
    assert run(script, tmp_path).stdout.split() == [choice]
