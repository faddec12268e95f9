"""Interrupt public calls over and over: python interrupt.py TIMES, or interrupt.py everywhere.

After each interruption the call must give its usual result, and still use its kernel.
"""

import faulthandler
import gc
import inspect
import itertools
import os
import signal
import sys
import time

import numpy as np

import demappers
import pcs_ref as pr

RNG = np.random.default_rng(0)
QAM, AWGN = pr.qam(64), pr.AWGN(14)
SPACE = pr.Constellation(RNG.standard_normal((32, 4)), range(32))
SENT = RNG.integers(64, size=2**15)
Y = AWGN.transmit(QAM.points[SENT] / 42**0.5, RNG.standard_normal((2**15, 2)))


def batch_of(c, channel, **options):
    batch = pr.draw_batch(c, channel, None, 2**16, rng=1)
    return lambda: pr.weighted_rate(c, channel, None, batch, metric="bmi", **options).value


def learning(workers):
    options = {"epochs": 1, "batches": 8, "batch_size": 2**14, "rng": 1, "workers": workers}
    return lambda: pr.learn(QAM, AWGN, **options).rate


CALLS = {
    "a batch on one worker": batch_of(QAM, AWGN, workers=1),
    "a batch on three": batch_of(QAM, AWGN, workers=3),
    "learn on one worker": learning(1),
    "learn on two": learning(2),
    "a batch in 4-D": batch_of(SPACE, AWGN),
    "max-log": batch_of(QAM, AWGN, demapper=pr.MaxLogDemapper(AWGN), workers=1),
    "IM/DD": batch_of(pr.intensity_pam(8), pr.IMDD(0.1, 0.3), workers=1),
    "llrs": lambda: pr.llrs(QAM, AWGN, None, Y, workers=1).sum(),
    "measured_rates": lambda: pr.measured_rates(QAM, AWGN, None, SENT, Y).bmi,
    "exact_rate": lambda: pr.exact_rate(QAM, AWGN, metric="bmi").value,
    "required_snr": lambda: pr.required_snr(pr.qam(16), 3),
    "capacity": lambda: pr.capacity(pr.pam(4), pr.AWGN(8, "peak")).lower,
    "optimize": lambda: pr.optimize(pr.pam(2), pr.AWGN(3), starts=1).rate,
}
RAISED_IN = []


class Alarm(Exception):
    """For first calls. They import modules, and Python's import swallows a TimeoutError."""


def on_alarm(error):
    def handler(_, frame):
        RAISED_IN.append(repr(frame))
        if error is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        else:
            raise error

    signal.signal(signal.SIGALRM, handler)


def interrupt(call, error, seconds):
    """The call repeats until the error arrives, so one that is swallowed ends in a failure."""
    on_alarm(error)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            call()
        call()
    except error:
        return
    raise AssertionError(f"{error.__name__} did not arrive from {RAISED_IN[-1]}")


def main(times):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    pr._sums = demappers._demap = None
    interrupt(CALLS["a batch on one worker"], Alarm, 0.05)  # while Numba is imported
    for name, call in CALLS.items():
        right = call()
        gc.collect()  # Numba leaves garbage as it compiles, and Python ignores errors in finalisers
        start = time.perf_counter()
        assert call() == right
        seconds = time.perf_counter() - start
        for k in range(times):
            error = (KeyboardInterrupt, TimeoutError, RuntimeError)[k % 3]
            interrupt(call, error, seconds * RNG.uniform(0.01, 1))
            assert call() == right, name
    print("all arrived")


def interrupt_at(call, place):
    """Raise where a signal handler could: as a function begins, or as one in C returns.

    Return whether the call had so many such places.
    """
    places = itertools.count()

    def profile(frame, event, _):
        begins = event == "call" and not frame.f_code.co_flags & inspect.CO_GENERATOR
        if (begins or event == "c_return") and next(places) == place:
            raise KeyboardInterrupt

    try:
        sys.setprofile(profile)
        call()
        sys.setprofile(None)
    except KeyboardInterrupt:
        return True
    assert next(places) <= place, "the KeyboardInterrupt was swallowed"
    return False


def everywhere():
    """A timer seldom hits the few places where threads meet, so these calls are hit at all."""
    batch = pr.draw_batch(QAM, AWGN, None, 2**14, rng=1)
    short = {"epochs": 1, "batches": 1, "batch_size": 64, "rng": 1}
    for call in (
        lambda: pr.weighted_rate(QAM, AWGN, None, batch, workers=2).value,
        lambda: pr.learn(pr.pam(2), AWGN, workers=1, **short).rate,
        lambda: pr.learn(pr.pam(2), AWGN, workers=2, **short).rate,
    ):
        right, place = call(), 0
        while interrupt_at(call, place):
            faulthandler.dump_traceback_later(120, exit=True)  # should a lock be left held
            assert call() == right
            place += 1
        assert place > 100
    print("all arrived")


if __name__ == "__main__":
    everywhere() if sys.argv[1] == "everywhere" else main(int(sys.argv[1]))
