"""The cost of the ground truth, and of the oracle."""

import time
from functools import partial

from optic.comm.metrics import theoryMI

import pcs_oracle
import pcs_ref as pr
from benchmarks.timing import fastest, once, peak_megabytes, print_hardware


def oracle_seconds(factor, **settings):
    """In the oracle's own code, for a gradient that is scaled by the factor."""
    inside = []

    def mine(case):
        start = time.perf_counter()
        c, batch = pr.Constellation(case.points, case.labels), pr.Batch(case.indices, case.noise)
        r = pr.weighted_rate(c, pr.AWGN(case.snr_db), case.p, batch, metric=case.metric)
        inside.append(time.perf_counter() - start)
        return r.value, factor * r.gradient

    return once(lambda: pcs_oracle.check(mine, **settings)) - sum(inside)


def main():
    print_hardware()
    c, channel = pr.qam(256), pr.AWGN(18)
    theoryMI(4, "qam", 18)  # compiles
    start = time.perf_counter()
    theirs = theoryMI(256, "qam", 18, symmetry=False)
    slow = time.perf_counter() - start
    fast = fastest({"ours": lambda: pr.exact_rate(c, channel)})["ours"]
    print(
        f"exact_rate {fast * 1e3:.1f} ms, theoryMI {slow:.1f} s: {slow / fast:.0f} times; ", end=""
    )
    print(f"they differ by {abs(theirs - pr.exact_rate(c, channel).value):.1e} bit")

    pr.learn(c, channel, epochs=1)
    for metric in ("mi", "bmi"):
        print(f"learn, {metric}: {once(partial(pr.learn, c, channel, metric=metric)):.1f} s")
    for snr_db in (0, 10, 18, 30):
        link = c, pr.AWGN(snr_db)
        line = f"{snr_db} dB: capacity {once(partial(pr.capacity, *link)):.1f} s"
        for metric in ("mi", "bmi"):
            seconds = once(partial(pr.optimize, *link, metric=metric, rng=1))
            line += f", optimize {metric} {seconds:.1f} s"
        print(line, flush=True)

    code = (
        "from benchmarks.timing import scattered\n"
        "pr.exact_rate(scattered(4096), pr.AWGN(30), metric='{}')"
    )
    for metric in ("mi", "bmi"):
        start = time.perf_counter()
        peak = peak_megabytes(code.format(metric))
        seconds = time.perf_counter() - start
        print(f"4096 scattered points at 30 dB, {metric}: {peak:.0f} MB, {seconds:.0f} s")
        print(f"check, {metric}: right code {oracle_seconds(1, metric=metric):.2f} s, ", end="")
        print(f"no mistake fits {oracle_seconds(1.1, metric=metric):.2f} s", flush=True)


if __name__ == "__main__":
    main()
