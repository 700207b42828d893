import subprocess
import sys

import pytest

from kslit._data import memory


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
def test_the_process_limit_counts():
    code = (
        "import resource; from kslit._data.memory import fits_in_memory;"
        "resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2); fits_in_memory('it', 5e8, '')"
    )
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert float(said.partition("memory and ")[2].split()[0]) < 4


@pytest.mark.parametrize(("root", "limit", "used", "cache"), memory._ACCOUNTS)
def test_a_container_limit_counts(tmp_path, monkeypatch, root, limit, used, cache):
    (tmp_path / root / "job" / "step").mkdir(parents=True)
    files = {
        limit: 10**8,
        used: 7 * 10**7,
        "memory.stat": f"{cache} 20000000",
        f"step/{limit}": "max",
    }
    for name, value in files.items():
        (tmp_path / root / "job" / name).write_text(f"{value}\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "own")
    memory.fits_in_memory("little", 1e6, "")
    with pytest.raises(MemoryError, match="0.05 GB is free"):
        memory.fits_in_memory("much", 1e7, "")
