"""The MI's value and gradient at the sizes that most code trains with: our speed over JAX's."""

from functools import partial

import numpy as np

import pcs_ref as pr
from benchmarks import peers
from benchmarks.timing import print_hardware, timings

SIZES = {
    "8-PAM": (pr.pam(8), [256, 1024, 2048, 4096, 2**15]),
    "16-QAM": (pr.qam(16), [256, 1024, 4096]),
    "64-QAM": (pr.qam(64), [256, 1024]),
    "256-QAM": (pr.qam(256), [256, 1024]),
}


def main():
    print_hardware()
    print(f"{'':18}{'ours, us':>10}{'JAX, us':>10}{'speed':>8}   (medians)")
    for name, (c, sizes) in SIZES.items():
        channel, p = pr.AWGN(12), np.random.default_rng(1).dirichlet(np.full(len(c), 2.0))
        for size in sizes:
            inputs = c, channel, p, pr.draw_batch(c, channel, p, size, rng=1)
            ours, jax = partial(pr.weighted_rate, *inputs), peers.jax_dense(*inputs, "mi")
            np.testing.assert_allclose(jax()[1], ours().gradient, 0, 1e-10)
            runs = timings({"ours": ours, "JAX": jax}, rounds=7, seconds=0.1)
            mine, theirs = (np.median(runs[who]) * 1e6 for who in runs)
            print(f"{name:10}{size:8}{mine:10.0f}{theirs:10.0f}{theirs / mine:8.2f}", flush=True)


if __name__ == "__main__":
    main()
