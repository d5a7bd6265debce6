"""How much memory and how many cores this process may use.

That can be far less than the machine has. On Linux a container or a batch system such as Slurm sets
limits on a *control group*, or on any group that contains it. Windows has *jobs* for the purpose.
A limit that cannot be read counts as none.
"""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_ROOT = Path("/")

#: So few bytes need no look at the limits, which takes a millisecond or two.
SURELY_FITS = 1 << 25


def local_memory() -> float:
    """Return the bytes that this process may use; infinity if that is not known."""
    if sys.platform == "win32":
        return windows_memory(ctypes.WinDLL("kernel32"))
    return min(_physical_memory(), _process_memory(), group_memory(_ROOT))


def local_cores() -> int:
    """Return how many cores this process can keep busy."""
    if sys.platform == "win32":
        return windows_cores(ctypes.WinDLL("kernel32"))
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return math.ceil(min(cores, group_cores(_ROOT)))


def _physical_memory() -> float:
    with suppress(ValueError, OSError):
        pages = os.sysconf("SC_PHYS_PAGES")
        if pages > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _process_memory() -> float:
    """Return the limit that ``ulimit -v`` or ``ulimit -d`` has set."""
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)


# Linux. Version 1 of control groups has a tree for each resource, and version 2 has one for all.


def group_memory(root: Path) -> float:
    """Return the least limit on memory of the process's groups, in the file system at ``root``."""
    limits = [math.inf]
    for group in _groups(root, "memory"):
        limits.append(_limit(_text(group / "memory.max")))
        limits.append(_limit(_text(group / "memory.limit_in_bytes")))
        # In version 1 this covers the outer groups too, which a container cannot see.
        inherited = re.findall(r"hierarchical_memory_limit (\d+)", _text(group / "memory.stat"))
        limits.extend(map(_limit, inherited))
    return min(limits)


@cache
def group_cores(root: Path) -> float:
    """Return the least quota of the process's groups, in cores. Each large sweep asks for it."""
    quotas = [math.inf]
    for group in _groups(root, "cpu"):
        quota, _, period = _text(group / "cpu.max").partition(" ")
        if not quota:
            quota = _text(group / "cpu.cfs_quota_us")
            period = _text(group / "cpu.cfs_period_us")
        if _limit(period) < math.inf:
            quotas.append(_limit(quota) / _limit(period))
    return min(quotas)


def _groups(root: Path, resource: str) -> Iterator[Path]:
    """Yield the folder of the process's group for a resource, and of each group around it."""
    # The lines are "number:resources:path". That of version 2 names no resource.
    paths = {}
    for line in _text(root / "proc/self/cgroup").splitlines():
        names, _, path = line.partition(":")[2].partition(":")
        paths.update(dict.fromkeys(names.split(","), PurePosixPath(path)))

    # A mount shows the tree from its ``top`` down.
    mount = r"^\S+ \S+ \S+ (\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$"
    mounts = re.findall(mount, _text(root / "proc/self/mountinfo"), re.MULTILINE)
    for top, place, kind, options in mounts:
        if kind == "cgroup2":
            own = paths.get("")
        elif resource in options.split(","):
            own = paths.get(resource)
        else:
            continue
        folder = root / _unescaped(place).lstrip("/")
        yield folder
        if own is not None and own.is_relative_to(_unescaped(top)) and ".." not in own.parts:
            for part in own.relative_to(_unescaped(top)).parts:
                folder /= part
                yield folder


def _unescaped(field: str) -> str:
    """The list of mounts writes a space or a backslash in octal."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


def _limit(text: str) -> float:
    """Return a positive number. Anything else, such as "max" or -1, says that there is no limit."""
    if text.isdecimal() and int(text) > 0:
        return int(text)
    return math.inf


# Windows. The records and the numbers are those of its API.

_JOB_LIMITS = 9
_JOB_CPU_RATE = 15
_LIMITS_PROCESS_MEMORY = 0x100
_LIMITS_JOB_MEMORY = 0x200
_HAS_HARD_CAP = 0x1 | 0x4
_WHOLE_MACHINE = 10_000  # The CPU rate of all cores together.
_THIS_PROCESS = ctypes.c_void_p(-1)


class _MemoryStatus(ctypes.Structure):
    """``MEMORYSTATUSEX``"""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


class _JobLimits(ctypes.Structure):
    """``JOBOBJECT_EXTENDED_LIMIT_INFORMATION``"""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("working_sets", ctypes.c_size_t * 2),
        ("processes", ctypes.c_uint32),
        ("affinity", ctypes.c_size_t),
        ("priorities", ctypes.c_uint32 * 2),
        ("input_and_output", ctypes.c_uint64 * 6),
        ("process_memory", ctypes.c_size_t),
        ("job_memory", ctypes.c_size_t),
        ("peaks", ctypes.c_size_t * 2),
    )


class _JobRate(ctypes.Structure):
    """``JOBOBJECT_CPU_RATE_CONTROL_INFORMATION``"""

    _fields_ = (("flags", ctypes.c_uint32), ("rate", ctypes.c_uint32))


def windows_memory(kernel32: ctypes.CDLL) -> float:
    """Return the machine's memory, or the limit of the process's job if that is less."""
    limits = [math.inf]
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
        limits.append(status.physical)

    job = _JobLimits()
    _ask_job(kernel32, _JOB_LIMITS, job)
    if job.flags & _LIMITS_PROCESS_MEMORY:
        limits.append(job.process_memory)
    if job.flags & _LIMITS_JOB_MEMORY:
        limits.append(job.job_memory)
    return min(limits)


def windows_cores(kernel32: ctypes.CDLL) -> int:
    """Return the cores that the process may run on, or its job's share of all if that is less."""
    machine = os.cpu_count() or 1
    cores = machine
    own = ctypes.c_size_t()
    system = ctypes.c_size_t()
    kernel32.GetProcessAffinityMask(_THIS_PROCESS, ctypes.pointer(own), ctypes.pointer(system))
    if own.value != system.value:  # A mask covers only 64 cores, so a full one limits nothing.
        cores = own.value.bit_count()

    job = _JobRate()
    _ask_job(kernel32, _JOB_CPU_RATE, job)
    if job.flags & _HAS_HARD_CAP == _HAS_HARD_CAP:
        cores = min(cores, math.ceil(machine * job.rate / _WHOLE_MACHINE))
    return max(cores, 1)


def _ask_job(kernel32: ctypes.CDLL, question: int, answer: ctypes.Structure) -> None:
    """Fill in ``answer``. Outside any job it keeps its zeros."""
    size = ctypes.sizeof(answer)
    kernel32.QueryInformationJobObject(None, question, ctypes.pointer(answer), size, None)
