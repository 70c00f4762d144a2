"""Times contenders in alternation, so that a busy machine slows them alike."""

import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path


def seconds(work: Callable[[], object]) -> float:
    """The mean of as many calls as fill half a second, so that every contender runs for as long."""
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < 0.5 or not calls:
        work()
        calls += 1
    return elapsed / calls


def race(contenders: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Each contender returns the time that it took. These are their medians, of `rounds` each."""
    times = [{name: run() for name, run in contenders.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in contenders}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    lanes = " with AVX-512" * any("avx512f" in line for line in lines)
    return (names[0] if names else platform.processor()) + lanes


def ticks() -> tuple[int, int]:
    """Since the start: those that a virtual machine's host has withheld, and those of work."""
    status = Path("/proc/stat")
    counts = list(map(int, status.read_text().split()[1:9])) if status.exists() else [0] * 8
    return counts[7], sum(counts[:3])
