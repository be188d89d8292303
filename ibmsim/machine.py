"""The memory and the cores that this process may use, which are often fewer than the machine has."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# A control group's file with its limit, and the line of `memory.stat` with what its processes hold apart
# from the file cache, which the kernel takes back. For version 2, then version 1.
_MEMORY_FILES = (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss"))


class Memory(NamedTuple):
    """Bytes: all that may be used, and the part of it that is not in use yet."""

    total: int
    available: int


def usable_memory() -> Memory:
    """The tightest of the machine's RAM and the limits of a container, a batch job and `ulimit`."""
    import psutil

    machine, own = psutil.virtual_memory(), psutil.Process().memory_info()
    limits = [Memory(machine.total, machine.available), *_cgroup_memory()]
    limits += [Memory(size, size - own.rss) for size in _job_memory()]
    # Libraries and the stacks of threads take addresses without filling them, and these limits count that.
    for size, taken in _ulimits(own.vms, getattr(own, "data", own.rss)):
        limits.append(Memory(size - max(0, taken - own.rss), size - taken))
    return Memory(*(max(0, min(sizes)) for sizes in zip(*limits, strict=True)))


def available_cores() -> int:
    """Heeds the cores that a batch queue gave, and the quota of a container."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _cgroups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
                quota, period = (int(word) for file in files for word in (group / file).read_text().split())
                cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control group and of its ancestors, whose limits all apply."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                # A container may see only the end of this path, mounted as the root.
                group = Path(path.lstrip("/"))
                root = _CGROUPS / controller if controllers else _CGROUPS
                yield from (root / each for each in (group, *group.parents))


def _cgroup_memory() -> Iterator[Memory]:
    """The limits of containers, of systemd, and of most batch queues."""
    for group in _cgroups("memory"):
        for file, held in _MEMORY_FILES:
            with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
                limit, used = int((group / file).read_text()), 0
                with contextlib.suppress(OSError, ValueError):
                    words = (group / "memory.stat").read_text().split()
                    used = int(words[words.index(held) + 1])
                yield Memory(limit, limit - used)


def _job_memory() -> list[int]:
    """What SLURM or LSF says that it granted. A queue without control groups kills a job that takes more."""

    def number(name: str) -> int:
        try:
            return int(os.environ.get(name, ""), 0)
        except ValueError:
            return 0

    cores = number("SLURM_CPUS_ON_NODE") or available_cores()
    megabytes = number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * cores
    return [size for size in (megabytes * 2**20, number("LSB_CG_MEMLIMIT")) if size > 0]


def _ulimits(addresses: int, data: int) -> Iterator[tuple[int, int]]:
    """`ulimit -v` and `ulimit -d` if set, each with the bytes that count towards it. Linux enforces them."""
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, addresses), (resource.RLIMIT_DATA, data)):
            if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield size, taken
