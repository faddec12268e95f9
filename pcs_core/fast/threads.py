"""Helper threads that survive a fork, calls from many threads, and the end of the main one."""

import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pcs_core import validation as check

MAX_THREADS = 64

Item = TypeVar("Item")
Result = TypeVar("Result")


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
        text = os.fsdecode((root / "proc/self/cgroup").read_bytes())
        lines = (line.split(":", 2) for line in text.split("\n") if line.count(":") >= 2)
        groups += [Path(line[2]) for line in lines if {"", "cpu"} & set(line[1].split(","))]
    for group in {above for own in groups for above in (own, *own.parents)}:
        for mount, *files in (["", "cpu.max"], ["cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            folder = root / "sys/fs/cgroup" / mount / group.relative_to("/")
            with suppress(OSError, ValueError):  # no such file, or "max"
                words = b" ".join((folder / file).read_bytes() for file in files).split()
                quota, period = map(int, words)
                quotas += [quota / period] if quota > 0 else []
    return min(quotas)


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    """Shared by all calls, since starting threads would cost a tenth of a batch.

    The caller is one of the workers. With more threads than CPUs, a batch would wait for a helper
    that was put aside in the middle of its chunk.
    """
    return ThreadPoolExecutor(min(workers, MAX_THREADS) - 1, thread_name_prefix="pcs-ref")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


def ahead(function: Callable[[], Result], workers: int) -> Callable[[], Result]:
    """Offer a call to a helper. What is returned waits for it, or makes it if no helper has begun.

    The future is our own, since a submit that fails may still have queued the call.
    """
    future: Future[Result] = Future()

    def call() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)

    with suppress(RuntimeError):  # the main thread has ended, or no more threads can be had
        _pool(workers).submit(call)
    return lambda: function() if future.cancel() else future.result()


def run(function: Callable[[Item], Result], items: Sequence[Item], workers: int) -> list[Result]:
    """The function of each item, in their order, from this thread and up to workers - 1 others."""
    waiting = deque(enumerate(items))
    results: list[Any] = [None] * len(items)

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    helpers = [ahead(work, workers) for _ in range(min(workers, len(items), MAX_THREADS) - 1)]
    try:
        work()
    finally:
        for wait in helpers:
            wait()
    return results
