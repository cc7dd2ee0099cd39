"""Finds the cores and the memory that this process may use, within a container's or a job's limits."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

ROOT = Path("/")
# How Slurm, PBS, Grid Engine and LSF tell a job its cores, which may be enforced by nothing else.
_GRANTED = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
)


def _words(path: Path) -> list[list[str]]:
    """Return the words of each line of a file, or nothing if it cannot be read."""
    try:
        return [line.split() for line in path.read_text().splitlines() if line.strip()]
    except (OSError, UnicodeError):
        return []


def _numbers(folder: Path, *names: str) -> list[float]:
    """Return the numbers in some small files. "max" and -1 mean no limit, and become infinity."""
    texts = (text for name in names for line in _words(folder / name) for text in line)
    return [int(text) if text.isdecimal() else math.inf for text in texts]


@functools.cache
def _groups(root: Path, controller: str) -> list[Path]:
    """Return the folders of this process's control group and of its parents, for cgroups v1 and v2."""
    usual = "/sys/fs/cgroup"
    mounts = {"": ("/", usual), controller: ("/", f"{usual}/{controller}")}
    for line in _words(root / "proc/self/mountinfo"):
        if line[-3:-2] == ["cgroup2"]:
            mounts[""] = line[3], line[4]
        elif line[-3:-2] == ["cgroup"] and controller in line[-1].split(","):
            mounts[controller] = line[3], line[4]
    lines = (" ".join(line).split(":", 2) for line in _words(root / "proc/self/cgroup"))
    own = {name: PurePosixPath(parts[-1]) for parts in lines for name in parts[-2].split(",")}
    folders = []
    for name, (shown, mount) in mounts.items():
        group = own.get(name, PurePosixPath("/"))
        inside = group.relative_to(shown) if group.is_relative_to(shown) else PurePosixPath()
        folders += [root / mount.lstrip("/") / part for part in (inside, *inside.parents)]
    return folders


def _quotas() -> Iterator[float]:
    """Yield the CPU quota of each control group, in cores."""
    for folder in _groups(ROOT, "cpu"):
        pair = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if len(pair) == 2 and pair[1]:
            yield pair[0] / pair[1]


def cores() -> int:
    """Return the number of threads to run.

    That is ``GPUJAX_WEB_THREADS`` if it is set. Otherwise it is the least of the process's CPU
    affinity, a job scheduler's grant and the control groups' quotas.
    """
    chosen = os.environ.get("GPUJAX_WEB_THREADS", "").strip()
    if chosen:
        if not chosen.isdecimal() or not int(chosen):
            raise ValueError(
                f"GPUJAX_WEB_THREADS is {chosen!r}. Set it to a number of threads, such as 4, or unset it."
            )
        return int(chosen)
    allowed = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    settings = (os.environ.get(name, "") for name in _GRANTED)
    granted = [int(text) for text in settings if text.isdecimal()]
    return max(1, math.ceil(min([allowed, *granted[:1], *_quotas()])))


def _left_in_groups(own: int) -> Iterator[float]:
    """Yield the bytes left under each control group's limit. ``own`` stands in for an unknown usage.

    A group's page cache counts as free, since it is given up on demand.
    """
    for folder in _groups(ROOT, "memory"):
        limits = _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
        if limits:
            stat = {line[0]: line[-1] for line in _words(folder / "memory.stat")}
            kinds = "active_file", "inactive_file"
            cached = sum(int(stat.get(f"total_{kind}", stat.get(kind, 0))) for kind in kinds)
            used = _numbers(folder, "memory.current", "memory.usage_in_bytes")
            yield min(limits) - (max(used[0] - cached, 0) if used else own)


def free_memory() -> int:
    """Return the bytes that this process may still allocate: the least that any limit leaves."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, *_left_in_groups(used.rss)]
    if hasattr(process, "rlimit"):
        caps = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: used.data}
        for kind, taken in caps.items():
            soft_limit, _ = process.rlimit(kind)
            if soft_limit >= 0:
                free.append(soft_limit - taken)
    with contextlib.suppress(KeyError, ValueError):  # Slurm may kill by polling, with no group
        free.append((int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf) - used.rss)
    return int(max(min(free), 0))
