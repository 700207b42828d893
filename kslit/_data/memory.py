"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
# In each version of control groups: the folder, the limit, the use, and the cache within that use.
_ACCOUNTS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def fits_in_memory(what: str, floats: float, remedy: str) -> None:
    """Refuse an allocation of `floats` doubles that this process could not make."""
    needed = 8.0 * floats
    free = max(0, min(psutil.virtual_memory().available, *_of_process(), *_of_container(), 2**63))
    if needed > 0.8 * free:
        raise MemoryError(
            f"{what} would need {needed / 1e9:.3g} GB of memory and {free / 1e9:.3g} GB "
            f"is free; {remedy}"
        )


def _of_process() -> Iterator[int]:
    with suppress(AttributeError):  # not every system has such limits
        process = psutil.Process()
        for kind, used in (psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data"):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), used)


def _of_container() -> Iterator[int]:
    """What is left in the process's control groups, and in those above them."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    for group in {each for path in own for each in (path, *path.parents)}:
        for root, limit, used, cache in _ACCOUNTS:
            with suppress(OSError, ValueError):  # the other version, or "max"
                folder = CGROUPS / root / group
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield left + int(counts.get(cache, 0))
