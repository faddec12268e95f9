"""Helper threads that survive a fork, calls from many threads, and the end of the main one."""

import math
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from pcs_core import validation as check

MAX_JOBS = 64


def worker_count(workers: int | None) -> int:
    """The checked argument; None is one worker for each CPU that this process may use."""
    if workers is not None:
        return check.count("workers", workers)
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cpus or 1, cpu_quota()))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """In CPUs: the least that this process's cgroup or one above it allows, in version 1 or 2."""
    groups, quotas = [Path("/")], [math.inf]
    with suppress(OSError):
        lines = (line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().split())
        groups += [Path(line[2]) for line in lines if {"", "cpu"} & set(line[1].split(","))]
    for group in {above for own in groups for above in (own, *own.parents)}:
        for mount, *files in (["", "cpu.max"], ["cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            folder = root / "sys/fs/cgroup" / mount / group.relative_to("/")
            with suppress(OSError, ValueError):  # no such file, or "max"
                words = " ".join((folder / file).read_text() for file in files).split()
                quota, period = map(int, words)
                quotas += [quota / period] if quota > 0 else []
    return min(quotas)


class Task:
    """A call that a helper makes, or the caller if no helper has begun it by then."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self.function: Callable[[], Any] | None = function
        self.running = threading.Lock()
        self.value: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        with self.running:
            function, self.function = self.function, None
            try:
                self.value = function() if function else self.value
            except BaseException as error:
                self.error = error

    def result(self) -> Any:
        self.run()
        if self.error:
            raise self.error
        return self.value


@cache
def _pool() -> tuple[SimpleQueue[Task], list[threading.Thread]]:
    """Shared by all calls, since starting threads would cost a tenth of a batch."""
    return SimpleQueue(), []


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


def _serve(queue: SimpleQueue[Task]) -> None:
    while True:
        queue.get().run()


def start(function: Callable[[], Any], helpers: int) -> Task:
    """Offer a call to a pool of at least so many threads."""
    (queue, pool), task = _pool(), Task(function)
    with suppress(RuntimeError):  # no more threads can be had
        while len(pool) < helpers:
            thread = threading.Thread(target=_serve, args=(queue,), name="pcs-ref", daemon=True)
            thread.start()
            pool.append(thread)
    if helpers and pool:
        queue.put(task)
    return task


def run(job: Callable[[int], None], count: int, workers: int) -> None:
    """Call job(0) to job(count - 1), each once, on this thread and up to workers - 1 others."""
    waiting = list(range(count))[::-1]

    def work() -> None:
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                job(index)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    helpers = min(workers, count, MAX_JOBS) - 1
    tasks = [start(work, helpers) for _ in range(helpers)]
    work()
    for task in tasks:
        task.result()
