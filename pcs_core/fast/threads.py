"""Helper threads that survive a fork, calls from many threads, and the end of the main one.

A signal handler may raise between any two lines of the main thread. So tasks are handed over with
plain locks and queues, which are written in C. A Future or a Condition could be left locked.
"""

import math
import os
import threading
from _thread import start_new_thread
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

MAX_THREADS = 64
NAME = "pcs-ref"

Item = TypeVar("Item")
Result = TypeVar("Result")


def cpu_count() -> int:
    """Of the CPUs that this process may use."""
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


class Task(Generic[Result]):
    """A call, which the first thread to claim it makes."""

    def __init__(self, function: Callable[[], Result]) -> None:
        self.function, self.claim = function, threading.Lock()
        self.outcome: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def run_on_helper(self) -> None:
        if self.claim.acquire(blocking=False):
            try:
                self.outcome.put((self.function(), None))
            except BaseException as error:
                self.outcome.put((None, error))

    def wait(self) -> Result:
        """For a helper's result."""
        value, error = self.outcome.get()
        if error is not None:
            raise error
        return value

    def result(self) -> Result:
        """It makes the call itself if no helper has begun."""
        return self.function() if self.claim.acquire(blocking=False) else self.wait()


def _has_started(start: Callable[[], object]) -> bool:
    """False if no thread can be had. Any other RuntimeError is a signal handler's."""
    try:
        start()
    except RuntimeError as error:
        if "new thread" not in str(error):
            raise
        return False
    return True


class _Pool:
    """All calls share it, since starting threads would cost a tenth of a batch."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.tasks: SimpleQueue[Task[Any]] = SimpleQueue()
        self.size = 0

    def offer(self, task: Task[Any], helpers: int) -> None:
        """It grows to the most helpers that any call has asked for."""
        while self.size < helpers:
            if not _has_started(threading.Thread(target=self._serve, name=NAME, daemon=True).start):
                break
            self.size += 1
        if helpers and self.size:
            self.tasks.put(task)

    def _serve(self) -> None:
        while True:
            self.tasks.get().run_on_helper()


_POOL = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOL.reset)  # a child has none of the threads


def ahead(function: Callable[[], Result], workers: int) -> Task[Result]:
    """Offer a call to a helper, if there is more than one worker.

    The caller is one of the workers. With more threads than CPUs, a batch would wait for a helper
    that was put aside in the middle of its chunk. Nobody waits for a helper that has not begun.
    """
    task = Task(function)
    _POOL.offer(task, helpers=min(workers, MAX_THREADS) - 1)
    return task


def _is_main_thread() -> bool:
    """That one alone runs signal handlers."""
    return threading.get_ident() == threading.main_thread().ident


def on_own_thread(function: Callable[[], Result]) -> Result:
    """Make a long call on a thread that ends with it. A signal handler can end the wait."""
    task = Task(function)
    thread = threading.Thread(target=task.run_on_helper, name=NAME, daemon=True)
    if not _has_started(thread.start):
        return function()
    result = task.wait()
    if _is_main_thread():  # so that a fork finds it gone
        thread.join()
    return result


def away_from_signals(function: Callable[[], Result]) -> Result:
    """Make a short and frequent call off the main thread. This way to start one is all in C."""
    task = Task(function)
    if _is_main_thread() and _has_started(lambda: start_new_thread(task.run_on_helper, ())):
        return task.wait()
    return function()


def run(function: Callable[[Item], Result], items: Sequence[Item], workers: int) -> list[Result]:
    """The function of each item, in their order, from this thread and up to workers - 1 others."""
    waiting = iter(list(enumerate(items)))  # a list's iterator gives each item to one thread
    results: list[Any] = [None] * len(items)

    def work() -> None:
        try:
            for index, item in waiting:
                results[index] = function(item)
        finally:
            for _ in waiting:  # after an error or Ctrl-C, the others stop too
                pass

    helpers = [ahead(work, workers) for _ in range(min(workers, len(items), MAX_THREADS) - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            helper.result()
    return results
