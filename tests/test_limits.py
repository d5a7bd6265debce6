"""The limits on memory and cores, from the files and the calls of each system, made up here."""

import ctypes
import math
import os
import struct
import sys
from types import SimpleNamespace

import pytest

import rsmdp
from rsmdp._core import _limits

GB = 2**30
UNIFIED = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
UNLIMITED = "9223372036854771712"


def first_version(top):
    return (
        f"35 25 0:30 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
        f"36 25 0:31 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
        f"37 25 0:32 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset"
    )


SYSTEMS = {
    "a container": ("0::/", UNIFIED, {"memory.max": 4 * GB, "cpu.max": "150000 100000"}, 4, 1.5),
    "Slurm": (
        "0::/slurm/job_7/step_0",
        UNIFIED,
        {
            "slurm/memory.max": 64 * GB,
            "slurm/job_7/memory.max": 2 * GB,
            "slurm/job_7/cpu.max": "300000 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_8/memory.max": GB,
        },
        2,
        3,
    ),
    "Slurm, version 1": (
        "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm\n2:cpuset:/other",
        first_version("/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job_7/memory.limit_in_bytes": 3 * GB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/cpu.cfs_quota_us": 50000,
            "cpu,cpuacct/slurm/cpu.cfs_period_us": 100000,
        },
        3,
        0.5,
    ),
    "a container, version 1, in a group that it cannot see": (
        "5:memory:/my pods/ab:c/inner\n3:cpu,cpuacct:/my pods/ab:c/inner",
        first_version(r"/my\040pods/ab:c"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": f"cache 0\nhierarchical_memory_limit {5 * GB}\n",
            "cpu,cpuacct/inner/cpu.cfs_quota_us": 200000,
            "cpu,cpuacct/inner/cpu.cfs_period_us": 100000,
        },
        5,
        2,
    ),
    "no groups": ("", "", {}, math.inf, math.inf),
    "nonsense": ("?", UNIFIED, {"memory.max": "much", "cpu.max": "5 0"}, math.inf, math.inf),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_control_groups(name, tmp_path, monkeypatch):
    groups, mounts, limits, gigabytes, cores = SYSTEMS[name]
    files = {f"sys/fs/cgroup/{path}": text for path, text in limits.items()}
    for path, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert _limits.group_memory(tmp_path) == gigabytes * GB
    assert _limits.group_cores(tmp_path) == cores

    if sys.platform == "linux":
        monkeypatch.setattr(_limits, "_ROOT", tmp_path)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
        monkeypatch.delenv("RSMDP_NUM_THREADS", raising=False)
        assert rsmdp.get_num_threads() == math.ceil(min(cores, 16))
        assert _limits.local_memory() <= gigabytes * GB


def test_a_limit_on_the_address_space(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1000, resource.RLIM_INFINITY))
    assert _limits.local_memory() == 1000


def windows(job_flags=0, mask=0xFF, rate_flags=0):
    """Answer at the offsets of 64-bit Windows, for 32 GB and 8 cores."""

    def memory(status):
        assert bytes(status.contents)[:4] == struct.pack("I", 64)
        return ctypes.memmove(status, struct.pack("IIQ", 64, 0, 32 * GB), 16)

    def job(_, question, answer, size, __):
        limits = struct.pack("16xI92xQQ16x", job_flags, 6 * GB, 4 * GB)
        record = {9: limits, 15: struct.pack("II", rate_flags, 2500)}[question]
        assert size == len(record)
        return ctypes.memmove(answer, record, size)

    def affinity(_, own, system):
        own.contents.value = mask
        system.contents.value = 0xFF

    return SimpleNamespace(
        GlobalMemoryStatusEx=memory, QueryInformationJobObject=job, GetProcessAffinityMask=affinity
    )


def test_windows(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    for flags, gigabytes in [(0, 32), (0x100, 6), (0x300, 4)]:
        assert _limits.windows_memory(windows(job_flags=flags)) == gigabytes * GB
    assert _limits.windows_cores(windows()) == 8
    assert _limits.windows_cores(windows(mask=0b10110)) == 3
    assert _limits.windows_cores(windows(rate_flags=5)) == 2
    assert _limits.windows_cores(windows(rate_flags=3)) == 8  # A weight is no cap.
