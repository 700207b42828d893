"""Run Python in a new process, for what depends on imports, the environment or signals."""

import os
import subprocess
import sys
from pathlib import Path

PATIENCE = 600  # seconds; only a hang takes this long


def run_python(*arguments, cwd=None, timeout=PATIENCE, **environment):
    """The standard output of a process that must succeed. It can import the tests' helpers."""
    path = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join(path)}
        | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()
