"""How our own costs relate: learn to its kernels, IM/DD to AWGN, and time and memory to N."""

import time
from functools import partial
from unittest.mock import patch

import pcs_ref as pr
from benchmarks.timing import once, paired_ratio, peak_megabytes, print_hardware
from pcs_core.fast import threads


def batch_of(c, channel, size, metric):
    batch = pr.draw_batch(c, channel, None, size, rng=1)
    return partial(pr.weighted_rate, c, channel, None, batch, metric=metric)


def learn_over_kernels(metric):
    """The kernels are timed alone, since inside learn they share the cores with the noise."""
    c, channel, run, spent, learning = pr.qam(256), pr.AWGN(18), threads.run, [], 0.0
    batch = batch_of(c, channel, 2**15, metric)

    def timed(*arguments):
        start = time.perf_counter()
        run(*arguments)
        spent.append(time.perf_counter() - start)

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


def main():
    print_hardware()
    for metric in ("mi", "bmi"):
        learn_over_kernels(metric)
        imdd = batch_of(pr.intensity_pam(8), pr.IMDD(0.1, 0.2), 2**15, metric)
        awgn = batch_of(pr.pam(8), pr.AWGN(15), 2**15, metric)
        print(f"{metric}: an IM/DD batch costs {paired_ratio(imdd, awgn):.1f} x one of 8-PAM")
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
