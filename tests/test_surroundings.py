"""A container's or a job's own limits, and Ctrl-C."""

import os
import signal
import time

import pytest

from gpujax_web import machine
from gpujax_web.backends import interrupts

MB = 2**20
V1 = "4:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job/step\n"
MOUNTS = (
    "30 25 0:26 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "31 25 0:27 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
)


def version_1(shown, folder):
    return {
        "proc/self/cgroup": V1,
        "proc/self/mountinfo": MOUNTS.format(shown),
        f"sys/fs/cgroup/memory/{folder}memory.limit_in_bytes": 300 * MB,
        f"sys/fs/cgroup/memory/{folder}memory.usage_in_bytes": 150 * MB,
        f"sys/fs/cgroup/memory/{folder}memory.stat": f"total_inactive_file {50 * MB}",
        f"sys/fs/cgroup/cpu,cpuacct/{folder}cpu.cfs_quota_us": 250_000,
        f"sys/fs/cgroup/cpu,cpuacct/{folder}cpu.cfs_period_us": 100_000,
    }


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", {})
    return tmp_path


@pytest.mark.parametrize(
    "files",
    [
        version_1("/", "slurm/job/"),
        version_1("/slurm/job/step", ""),
        {
            "proc/self/cgroup": "0::/pod/box\n",
            "sys/fs/cgroup/pod/box/memory.max": "max",
            "sys/fs/cgroup/pod/box/cpu.max": "max 100000",
            "sys/fs/cgroup/pod/memory.max": 300 * MB,
            "sys/fs/cgroup/pod/memory.current": 100 * MB,
            "sys/fs/cgroup/pod/cpu.max": "300000 100000",
        },
    ],
    ids=["version 1 on a parent", "version 1 in a container", "version 2 on a parent"],
)
def test_a_groups_limits(host, files):
    for name, text in files.items():
        (host / name).parent.mkdir(parents=True, exist_ok=True)
        (host / name).write_text(str(text))
    assert (machine.cores(), machine.free_memory()) == (3, 200 * MB)


def test_cores_from_the_environment(host):
    assert machine.cores() == 64
    os.environ["SLURM_CPUS_PER_TASK"] = "4"
    assert machine.cores() == 4
    os.environ["GPUJAX_WEB_THREADS"] = "7"
    assert machine.cores() == 7
    os.environ["GPUJAX_WEB_THREADS"] = "0"
    with pytest.raises(ValueError, match="GPUJAX_WEB_THREADS is '0'"):
        machine.cores()


class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def in_a_finaliser():
    Finalised()
    for _ in range(3000):
        time.sleep(0.01)
    pytest.exit("Ctrl-C did not end the work")


def swallowed():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        return


def turned_into_an_error():
    swallowed()
    raise RuntimeError("compiling failed")


@pytest.mark.parametrize("work", [in_a_finaliser, swallowed, turned_into_an_error])
def test_ctrl_c_always_interrupts(work):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), interrupts.never_lost():
        work()
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
