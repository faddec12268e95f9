"""Run numbered jobs on a thread pool that survives a fork and calls from many threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from pcs_core import validation as check

MAX_JOBS = 64


def worker_count(workers: int | None) -> int:
    """The checked argument; None is one worker for each CPU that this process may use."""
    if workers is not None:
        return check.count("workers", workers)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def pool() -> ThreadPoolExecutor:
    """Shared by all calls, since starting threads would cost a tenth of a batch."""
    return ThreadPoolExecutor(MAX_JOBS, thread_name_prefix="pcs-ref")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)  # a child has none of the threads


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

    helpers = [pool().submit(work) for _ in range(min(workers, count) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
