"""Clocks, fresh processes and tables for the benchmarks."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from numba import get_num_threads


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(rounds, burst=1, **works):
    """The median time of each work. They take turns, so a busy moment slows them all alike."""
    times = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            times[name] += [seconds(work) for _ in range(burst)]
    return {name: float(np.median(each)) for name, each in times.items()}


def in_new_process(code, **environment):
    """The wall time of a Python program, and the number that it prints last, if any."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, "NUMBA_NUM_THREADS": str(get_num_threads()), **environment},
        cwd=Path(__file__).parent,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, done.stdout


def table(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def duration(value):
    return f"{value * 1e3:.3g} ms" if value < 0.1 else f"{value:.3g} s"
