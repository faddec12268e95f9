"""The times of the ground truth and of learning, and the memory of a large batch."""

from functools import partial

import pcs_ref as pr
from benchmarks.timing import fastest, once, peak_megabytes, print_hardware, scattered, turned_pair

QAM, AWGN = pr.qam(256), pr.AWGN(18)
LARGE_BATCH = """
inputs = pr.qam(4096), pr.AWGN(30), None
pr.weighted_rate(*inputs, pr.draw_batch(*inputs, 2**20), metric="bmi")
"""


def main():
    print_hardware()
    pr.learn(QAM, AWGN, epochs=1)
    for metric in ("mi", "bmi"):
        exact = partial(pr.exact_rate, metric=metric)
        seconds = fastest({"exact_rate": partial(exact, QAM, AWGN)})
        seconds["4096 scattered points"] = once(partial(exact, scattered(4096), pr.AWGN(30)))
        seconds["4-D"] = once(partial(exact, turned_pair(64), pr.AWGN(15)))
        seconds["optimize"] = once(partial(pr.optimize, QAM, AWGN, metric=metric, rng=1))
        seconds["learn"] = once(partial(pr.learn, QAM, AWGN, metric=metric, rng=1))
        for name, value in seconds.items():
            print(f"{metric}, {name}: {value:.3g} s", flush=True)
    print(f"capacity: {once(partial(pr.capacity, QAM, AWGN)):.3g} s")
    print(f"4096-QAM with 2^20 samples: {peak_megabytes(LARGE_BATCH):.0f} MB")


if __name__ == "__main__":
    main()
