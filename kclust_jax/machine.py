"""What the host offers this process: cores, memory, and the libraries that outlive a fork."""

import math
import multiprocessing
import os
import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

PROCESS = Path("/proc/self")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _mounts(process: Path, controller: str) -> Iterator[tuple[str, Path, Path]]:
    """For each mount of control groups with `controller`: its type, the group and its folder."""
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, source = (part.split() for part in line.partition(" - "))
        if source[0] == "cgroup2" or (
            source[0] == "cgroup" and controller in source[-1].split(",")
        ):
            top, folder = (
                Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field))
                for field in mount[3:5]
            )
            yield source[0], top, folder


@cache
def _groups(process: Path, controller: str) -> list[Path]:
    """The folders of the control groups that hold `process`. Each of their limits applies."""
    folders = []
    with suppress(OSError, ValueError, IndexError):  # not Linux
        lines = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        for kind, top, folder in _mounts(process, controller):
            wanted = "" if kind == "cgroup2" else controller
            folders.append(folder)
            for _, controllers, path in lines:
                if wanted in controllers.split(",") and Path(path).is_relative_to(top):
                    own = Path(path).relative_to(top)
                    folders += [folder / part for part in (own, *own.parents[:-1])]
    return folders


def cores() -> int:
    """The cores that this process may use, which `taskset` or a control group can limit."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for group in _groups(PROCESS, "cpu"):
        quota = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and quota[0].isdigit():
            count = min(count, math.ceil(int(quota[0]) / int(quota[1])))
    return count


def memory() -> int:
    """The bytes that this process may use: the machine's, or the least of its control groups'."""
    import psutil

    limits = [
        int(word)
        for group in _groups(PROCESS, "memory")
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes")
        for word in _words(group / name)
        if word.isdigit()
    ]
    return min([psutil.virtual_memory().total, *limits])


@dataclass
class _Forks:
    """A fork copies a library's pool of threads but not the threads, so work sent there hangs."""

    forked: bool = False
    jax_started: bool = False
    jax_lost: bool = False

    def before(self) -> None:
        bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
        self.jax_started = bridge is not None and bridge.backends_are_initialized()

    def in_child(self) -> None:
        self.forked, self.jax_lost = True, self.jax_started
        if highspy := sys.modules.get("highspy"):
            highspy.Highs.resetGlobalScheduler(False)  # its next run starts a new pool

    def catch_up(self) -> None:
        """Notice a fork that came before this package was imported, where Linux tells of it."""
        status = _words(PROCESS / "stat")
        forked_without_exec = 0x40
        if multiprocessing.parent_process() and status and int(status[-44]) & forked_without_exec:
            self.before()
            threads = [word for name in PROCESS.glob("task/*/comm") for word in _words(name)]
            self.jax_started &= not any("XLA" in name for name in threads)
            self.in_child()


_FORKS = _Forks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_FORKS.before, after_in_child=_FORKS.in_child)
    _FORKS.catch_up()


def jax_works() -> bool:
    """False in a process that was forked after JAX had started."""
    return not _FORKS.jax_lost


def require_jax() -> None:
    """Raise, where a call to JAX would hang."""
    if not jax_works():
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run after a fork. "
            'Start workers with the spawn method: multiprocessing.get_context("spawn").Pool()'
        )


def safe_openmp() -> AbstractContextManager[Any]:
    """A context in which OpenMP cannot hang: after a fork, it keeps to the calling thread."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "openmp") if _FORKS.forked else nullcontext()
