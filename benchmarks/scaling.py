"""How our costs relate: learn to its kernels, other channels to AWGN, time and memory to N."""

import subprocess
import sys
import time
import tracemalloc
from functools import partial
from unittest.mock import patch

import numpy as np

import pcs_ref as pr
from benchmarks.timing import once, paired_ratio, peak_megabytes, print_hardware
from pcs_core.fast import threads
from pcs_core.measured.capture import Capture


def batch_of(c, channel, size, metric):
    batch = pr.draw_batch(c, channel, None, size, rng=1)
    return partial(pr.weighted_rate, c, channel, None, batch, metric=metric)


def learn_over_kernels(metric):
    """The kernels are timed alone, since inside learn they share the cores with the noise."""
    c, channel, run, spent, learning = pr.qam(256), pr.AWGN(18), threads.run, [], 0.0
    batch = batch_of(c, channel, 2**15, metric)

    def timed(*arguments):
        start = time.perf_counter()
        results = run(*arguments)
        spent.append(time.perf_counter() - start)
        return results

    pr.learn(c, channel, metric=metric, epochs=1)
    for _ in range(3):
        learning += once(lambda: pr.learn(c, channel, metric=metric, rng=1)) / 3
        with patch.object(threads, "run", timed):
            for _ in range(2000):
                batch()
    kernels = 4000 * sum(spent) / len(spent)
    print(
        f"{metric}: learn {learning:.1f} s, its kernels {kernels:.1f} s: {learning / kernels:.2f} x"
    )


def measurement(samples):
    c, channel, rng = pr.qam(256), pr.AWGN(18), np.random.default_rng(1)
    sent = rng.integers(256, size=samples)
    y = channel.transmit(c.points[sent] / 170**0.5, rng.standard_normal((samples, 2)))
    return {
        "llrs": partial(pr.llrs, c, channel, None, y),
        "measured_rates": partial(pr.measured_rates, c, channel, None, sent, y),
    }


def measurements():
    long, short = measurement(10**7), measurement(10**6)
    for name in long:
        ratio = paired_ratio(long[name], short[name])
        tracemalloc.start()
        long[name]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{name}: 10^7 samples take {ratio:.1f} x 10^6, and {peak / 1e7:.0f} bytes each")


def checks_of_a_measurement():
    def unchecked(rates):
        nothing = dict.fromkeys(("_symbols_warning", "_values_warning", "_gain_of_a_fit"), no_check)
        with patch.multiple(Capture, **nothing):
            rates()

    def no_check(capture, **_):
        return []

    for samples in (4 * 10**4, 10**6):
        rates = measurement(samples)["measured_rates"]
        ratio = paired_ratio(rates, partial(unchecked, rates), seconds=5)
        print(f"measured_rates on {samples:,} samples: {ratio:.2f} x without its checks")


def imports():
    ours, numpy = (
        partial(subprocess.run, [sys.executable, "-c", f"import {it}"], check=True)
        for it in ("pcs_ref", "numpy")
    )
    print(f"import pcs_ref takes {paired_ratio(ours, numpy):.1f} x as long as import numpy")


def main():
    print_hardware()
    imports()
    measurements()
    checks_of_a_measurement()
    for metric in ("mi", "bmi"):
        learn_over_kernels(metric)
        imdd = batch_of(pr.intensity_pam(8), pr.IMDD(0.1, 0.2), 2**15, metric)
        awgn = batch_of(pr.pam(8), pr.AWGN(15), 2**15, metric)
        print(f"{metric}: an IM/DD batch costs {paired_ratio(imdd, awgn):.1f} x one of 8-PAM")
        fiber, plain = (batch_of(pr.qam(256), it(18), 2**15, metric) for it in (pr.Fiber, pr.AWGN))
        print(f"{metric}: a fibre's batch costs {paired_ratio(fiber, plain):.2f} x one on AWGN")
        long, short = (batch_of(pr.qam(256), pr.AWGN(18), n * 2**17, metric) for n in (10, 1))
        print(f"{metric}: ten times the samples take {paired_ratio(long, short):.1f} x the time")
    code = (
        "c, ch = pr.qam({}), pr.AWGN(30)\n"
        "pr.weighted_rate(c, ch, None, pr.draw_batch(c, ch, None, {}), metric='bmi')"
    )
    short, long = (peak_megabytes(code.format(256, size)) for size in (2**20, 10 * 2**20))
    batch = 9 * 2**20 * 24 / 1e6
    print(f"ten times 2^20 samples: {long - short:.0f} MB more, of which the batch is {batch:.0f}")
    print(f"4096-QAM, 2^20 samples: {peak_megabytes(code.format(4096, 2**20)):.0f} MB")


if __name__ == "__main__":
    main()
