"""What the benchmarks share. Run each from the checkout: python -m benchmarks.NAME."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import pcs_ref as pr


def timings(functions, rounds=9, seconds=0.25):
    """The seconds of many calls. The functions take turns, so that a busy spell hits them all."""
    times = {name: [] for name in functions}
    for function in functions.values():
        function()
    for _ in range(rounds):
        for name, function in functions.items():
            time.sleep(0.15)  # lets the last library's threads stop spinning
            end = time.perf_counter() + seconds
            while (start := time.perf_counter()) < end:
                function()
                times[name].append(time.perf_counter() - start)
    return times


def fastest(functions):
    """Other load on the machine only ever adds time."""
    return {name: min(values) for name, values in timings(functions).items()}


def once(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def paired_ratio(first, second, seconds=10):
    """The median of first / second over neighbouring calls, which meet the same load.

    The fastest calls would favour the shorter one, or the one on fewer cores, as either finds a
    quiet moment more easily.
    """
    first(), second()
    ratios, end = [], time.perf_counter() + seconds
    while time.perf_counter() < end:
        ratios.append(once(first) / once(second))
    return np.median(ratios)


def peak_megabytes(code):
    """Of a fresh process that runs the code. Linux only."""
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    script = f"import numpy as np, pcs_ref as pr\n{code}\n{report}"
    return int(subprocess.check_output([sys.executable, "-c", script]).split()[-1]) * 1024 / 1e6


def scattered(size, dimensions=2):
    rng = np.random.default_rng(0)
    return pr.Constellation(rng.standard_normal((size, dimensions)), rng.permutation(size))


def turned_pair(size):
    """Two QAMs of this size, turned at random in 4-D, so that no coordinate is on a lattice."""
    c, (first, second) = pr.qam(size), np.divmod(np.arange(size**2), size)
    points = pr.Constellation(np.column_stack([c.points[first], c.points[second]])).points
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    return pr.Constellation(points @ turn, np.hstack([c.labels[first], c.labels[second]]))


def print_hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text("utf-8").splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    print(f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores")
