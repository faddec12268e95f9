"""The helper threads: how many there are, and that nothing waits for one that cannot come.

Each runs in a fresh process, which ends itself should it hang.
"""

import os

from support import python

HEAD = """
import faulthandler, threading, numpy as np, pcs_ref as pr
faulthandler.dump_traceback_later(300, exit=True)
inputs = pr.qam(16), pr.AWGN(9), None
batch = pr.draw_batch(*inputs, 2**15, rng=1)
"""


def printed(code, **environment):
    done = python("-c", HEAD + code, **environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_one_worker_leaves_no_thread_and_a_sweep_leaves_one_pool():
    code = """
pr.learn(*inputs[:2], epochs=1, workers=1)
print(threading.active_count())
batch = pr.draw_batch(*inputs, 2**19, rng=1)
for workers in range(1, 33):
    pr.weighted_rate(*inputs, batch, workers=workers)
print(threading.active_count())"""
    alone, after_the_sweep = map(int, printed(code))
    assert alone == 1 < after_the_sweep <= max(os.cpu_count(), 2)


def test_a_demapper_may_hold_a_lock_while_it_loads_a_kernel():
    """The main thread takes the lock first, and goes on only once the helper waits for it."""
    code = """
lock, held, helper_waits = threading.Lock(), threading.Event(), threading.Event()
class Locking:
    def log_likelihood(self, y, x):
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main:
            held.wait(), helper_waits.set()
        with lock:
            if is_main:
                held.set(), helper_waits.wait()
            pr.llrs(*inputs, np.zeros(999, complex))
        return inputs[1].log_likelihood(y, x)
link = pr.qam(16), pr.AWGN(9, "peak"), None, batch
print(np.isfinite(pr.weighted_rate(*link, demapper=Locking(), workers=2).value))"""
    assert printed(code) == ["True"]


def test_no_helper_works_on_after_a_call_has_raised():
    code = """
import time
from pcs_core.fast import threads
begun, ended = threading.Event(), []
def task(_):
    if threading.current_thread() is threading.main_thread():
        begun.wait()
        raise KeyError
    begun.set(), time.sleep(0.2), ended.append(True)
try:
    threads.run(task, [0, 1], workers=2)
except KeyError:
    print(bool(ended))"""
    assert printed(code) == ["True"]


def test_python_ends_only_after_a_task_that_nobody_waits_for():
    code = """
import time
from pcs_core.fast import threads
begun = threading.Event()
def task():
    begun.set(), time.sleep(0.3), print("finished")
threads.offer(task, workers=2)
begun.wait()"""
    assert printed(code) == ["finished"]
