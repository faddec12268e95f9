"""One pool of threads, which all calls share, since starting one would cost a tenth of a batch.

Nobody waits for a task that the pool has not begun. So a task may itself call the library.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def cpu_count() -> int:
    """Return the number of CPUs that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    """The caller works too. With more threads than CPUs, it would wait for one that is paused."""
    return ThreadPoolExecutor(max(cpu_count() - 1, 1), "pcs-ref")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


def offer(function: Callable[[], Result], pool: ThreadPoolExecutor | None = None) -> Future[Result]:
    """Submit a call. Once the main thread has ended no pool takes one, and it is never begun."""
    try:
        return (pool or _pool()).submit(function)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
        return Future()


def off_the_main_thread(function: Callable[[], Result]) -> Result:
    """Make a call where Ctrl-C cannot raise, on a thread that ends with it."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    with ThreadPoolExecutor(1) as pool:
        task = offer(function, pool)
    return task.result() if task.done() else function()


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

    helpers = [offer(work) for _ in range(min(workers, len(items)) - 1)]
    try:
        work()
    finally:  # also after an error, so that no helper works on once the call has ended
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results
