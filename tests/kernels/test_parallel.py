"""Threads change no result, and Ctrl-C ends them."""

import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from fresh_process import PATIENCE, run_python

ON_THREADS = """
import sys, numba, numpy as np, kslit
random = np.random.default_rng(0)
x0 = random.random((17, 20, 2))
blobs = kslit.simulate(kslit.keller_segel(), x0, 0.02, 1e-4, 1e-3)
noisy = kslit.simulate(kslit.stochastic_keller_segel(epsilon=0.05), x0, 0.02, 1e-4, 1e-3)
np.savez(
    sys.argv[1],
    blobs=blobs.positions,
    noisy=noisy.positions,
    drift=kslit.keller_segel().drift(random.random((3001, 21, 2))),
    large=kslit.simulate(kslit.keller_segel(), random.random((1, 1600, 2)), 2e-5, 1e-5).positions,
    paper=kslit.learn(blobs, 0.01, method="velocities", knots="adaptive").coefficients,
    linear=kslit.learn(noisy, method="linear").coefficients,
    flow=kslit.learn(noisy.select(slice(4)), method="flow").coefficients,
)
print(numba.get_num_threads())
"""


def test_one_and_three_threads_give_the_same_bits(tmp_path):
    for threads in "13":
        used = run_python("-c", ON_THREADS, tmp_path / threads, NUMBA_NUM_THREADS=threads)
        assert used == threads
    with np.load(tmp_path / "1.npz") as one, np.load(tmp_path / "3.npz") as three:
        for name in one:
            np.testing.assert_array_equal(one[name], three[name], err_msg=name)


FORK_AFTERWARDS = """
import multiprocessing, numba, numpy as np, kslit
kslit.simulate(kslit.Model(1, noise=1), np.zeros((4, 2, 1)), 1e-3)

@numba.njit(parallel=True)
def total(count):
    result = 0
    for k in numba.prange(count):
        result += k
    return result

try:
    print(numba.threading_layer())
except ValueError:
    print("unstarted")
child = multiprocessing.get_context("fork").Process(target=total, args=[100])
child.start()
child.join()
print(child.exitcode)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="forks")
def test_a_child_forked_after_a_simulation_can_run_parallel_code():
    assert run_python("-c", FORK_AFTERWARDS, NUMBA_NUM_THREADS=2).split() == ["unstarted", "0"]


COUNT_THREADS = """
import threading, numba, numpy as np, kslit
from kslit._sums.parallel import thread_count

def simulate():
    kslit.simulate(kslit.Model(1, noise=1), np.zeros((16, 2, 1)), 1e-3)
    print(thread_count(), any(each.name.startswith("kslit") for each in threading.enumerate()))

print(thread_count())
numba.set_num_threads(1)
simulate()
numba.set_num_threads(2)
simulate()
"""


def test_set_num_threads_is_obeyed():
    lines = run_python("-c", COUNT_THREADS, NUMBA_NUM_THREADS=3).splitlines()
    assert lines == ["3", "1 False", "2 True"]


ON_EXECUTORS = """
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from kslit._sums.parallel import in_order, thread_count

def count(task):
    return thread_count()

for executor in ProcessPoolExecutor(1, get_context("fork")), ThreadPoolExecutor(1):
    with executor:
        print(*in_order(count, range(2), executor), executor.submit(thread_count).result())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="forks")
def test_a_task_on_a_callers_executor_has_one_thread_and_leaves_the_worker_as_it_was():
    assert run_python("-c", ON_EXECUTORS, NUMBA_NUM_THREADS=3).splitlines() == ["1 1 3"] * 2


# The kernels are loaded first, so the signal lands in the work and not in the compiler. Each job
# would take days.
WARM_UP = """
import signal, sys, numpy as np, kslit, kslit._cli
signal.signal(signal.SIGINT, signal.default_int_handler)
random, model = np.random.default_rng(0), kslit.keller_segel()
for model in kslit.stochastic_keller_segel(), kslit.keller_segel():
    kslit.simulate(model, random.random((1, 9, 2)), 1e-4)
print("ready", flush=True)
"""
JOBS = {
    "command": "sys.exit(kslit._cli.main("
    "'simulate --out data.csv --t-end 1e7 --record-every 1e7'.split()))",
    "runs": "kslit.simulate(model, random.random((4, 50, 2)), 1e7, 1e-4, 1e7).save('data.npz')",
    "large": "kslit.simulate(model, random.random((1, 2000, 2)), 1e4, 1e-4, 1e4).save('data.npz')",
}


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("job", JOBS)
def test_ctrl_c_ends_the_process_and_leaves_no_file(job, tmp_path):
    command = [sys.executable, "-c", WARM_UP + JOBS[job]]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n", process.stderr.read()
            wait_until_busy(process)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=PATIENCE)[1]
        finally:
            process.kill()
    if job == "command":
        assert (process.returncode, errors) == (130, "kslit: interrupted\n")
    else:
        assert process.returncode == -signal.SIGINT and errors.endswith("KeyboardInterrupt\n")
    assert not list(tmp_path.iterdir())


def wait_until_busy(process):
    """Wait for half a second of the process's own processor time, however loaded the machine."""
    times, deadline = psutil.Process(process.pid).cpu_times, time.monotonic() + PATIENCE
    start = times().user
    while times().user < start + 0.5:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
