"""One pool of threads, which all calls share, since starting one would cost a tenth of a batch.

Nobody waits for a task that the pool has not begun. So a task may itself call the library.

Ctrl-C may raise in any Python function on the main thread. In those of a ThreadPoolExecutor it can
leave a lock held, and the next call hangs. In those that clean up after a Thread it is ignored. So
tasks are handed over with plain locks and a SimpleQueue, which are written in C.
"""

import atexit
import os
import threading
from _thread import start_new_thread
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def cpu_count() -> int:
    """Return the number of CPUs that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Task(Generic[Result]):
    """A call that another thread makes, unless it is cancelled first."""

    def __init__(self, function: Callable[[], Result]) -> None:
        self.function = function
        self.error: BaseException | None = None
        self.claimed, self.unfinished = threading.Lock(), threading.Lock()
        self.unfinished.acquire()

    def run(self) -> None:
        if not self.claimed.acquire(blocking=False):
            return
        _POOL.running.add(self)
        try:
            self.value = self.function()
        except BaseException as error:
            self.error = error
        _POOL.running.discard(self)
        self.unfinished.release()

    def cancel(self) -> bool:
        """Return False if the call has begun."""
        return self.claimed.acquire(blocking=False)

    def wait(self) -> None:
        with self.unfinished:
            pass

    def result(self) -> Result:
        self.wait()
        if self.error is not None:
            raise self.error
        return self.value


class _Pool:
    """Threads that take tasks from one queue, for as long as the process lives."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.size = 0
        self.waiting: SimpleQueue[Task[Any]] = SimpleQueue()
        self.running: set[Task[Any]] = set()

    def grow(self, size: int) -> None:
        while self.size < size:
            if not _started(threading.Thread(target=self.serve, name="pcs-ref", daemon=True).start):
                return
            self.size += 1

    def serve(self) -> None:
        while True:
            self.waiting.get().run()

    def finish(self) -> None:
        """Python must not shut down while Numba works on a task that Ctrl-C has left behind."""
        for task in self.running.copy():
            task.wait()


_POOL = _Pool()
atexit.register(_POOL.finish)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOL.reset)  # a child has none of the threads


def _started(start: Callable[[], object]) -> bool:
    """Start a thread, or return False if Python refuses, as it may once the main one has ended."""
    try:
        start()
    except RuntimeError as error:
        if "new thread" not in str(error):
            raise
        return False
    return True


def offer(function: Callable[[], Result], workers: int) -> Task[Result]:
    """Offer a call to the pool. Wait for its result only if it can no longer be cancelled.

    The caller is one of the workers. With more of them than CPUs, it would wait for a paused one.
    """
    task = Task(function)
    _POOL.grow(min(workers, max(cpu_count(), 2)) - 1)
    if workers > 1 and _POOL.size:
        _POOL.waiting.put(task)
    return task


def off_the_main_thread(function: Callable[[], Result]) -> Result:
    """Make a call where Ctrl-C cannot raise, on a thread that ends with it."""
    task = Task(function)
    on_main = threading.get_ident() == threading.main_thread().ident
    if on_main and _started(lambda: start_new_thread(task.run, ())):
        return task.result()
    return function()


def run(function: Callable[[Item], Result], items: Sequence[Item], workers: int) -> list[Result]:
    """Return the function of each item, from this thread and up to workers - 1 others."""
    waiting = iter(list(enumerate(items)))  # a list's iterator gives each item to one thread
    results: list[Any] = [None] * len(items)

    def work() -> None:
        try:
            for index, item in waiting:
                results[index] = function(item)
        finally:
            for _ in waiting:  # after an error or Ctrl-C, the others stop too
                pass

    workers = min(workers, len(items))
    helpers = [offer(work, workers) for _ in range(workers - 1)]
    try:
        work()
    finally:  # also after an error, so that no helper works on once the call has ended
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results
