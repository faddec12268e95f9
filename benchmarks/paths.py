"""The paths beside the matched batch, each over a yardstick from the same run."""

from functools import partial

import numpy as np
from optic.comm import metrics

import pcs_ref as pr
from benchmarks import peers
from benchmarks.timing import fastest, once, print_hardware, scattered

QAM, CHANNEL, N0 = pr.qam(256), pr.AWGN(18), 10**-1.8
P = pr.maxwell_boltzmann(QAM, entropy=7.3)
MISMATCHES = {"3 dB more": 2.0, "3 dB less": 0.5}


def show(times, over, *names):
    for name in names:
        ratio = times[name] / times[over]
        print(f"  {name:<32}{times[name] * 1e3:10.1f} ms {ratio:9.2f} x {over}", flush=True)


def batches_and_measurements():
    batch = pr.draw_batch(QAM, CHANNEL, P, 2**15, rng=1)
    inputs = QAM, CHANNEL, P, batch
    ours = partial(pr.weighted_rate, *inputs, metric="bmi")
    functions = {"matched batch": ours}
    others = {
        f"variance {name}": (pr.GaussianDemapper(CHANNEL, factor * N0), {"mismatch": factor})
        for name, factor in MISMATCHES.items()
    } | {"max-log": (pr.MaxLogDemapper(CHANNEL), {"max_log": True})}
    for name, (demapper, options) in others.items():
        functions[name] = partial(ours, demapper=demapper)
        functions[f"JAX, {name}"] = peers.jax_dense(*inputs, "bmi", **options)
        np.testing.assert_allclose(
            functions[f"JAX, {name}"]()[1], functions[name]().gradient, 0, 1e-9
        )

    rng, x = np.random.default_rng(1), QAM.points / np.sqrt(P @ abs(QAM.points) ** 2)
    sent = rng.choice(256, 2**15, p=P)
    y = CHANNEL.transmit(x[sent], rng.standard_normal((2**15, 2))) @ [1, 1j]
    functions |= {
        "llrs": partial(pr.llrs, QAM, CHANNEL, P, y),
        "JAX, llrs": peers.jax_llrs(QAM, x, P, y, N0),
        "OptiCommPy, calcLLR": partial(metrics.calcLLR, y, N0, x, QAM.labels, P),
        "measured_rates": partial(pr.measured_rates, QAM, CHANNEL, P, sent, y),
        "OptiCommPy, monteCarloGMI": partial(metrics.monteCarloGMI, y, x[sent], 256, "qam", P),
    }
    for name in ("JAX, llrs", "OptiCommPy, calcLLR"):
        theirs = np.reshape(functions[name](), (-1, 8))
        np.testing.assert_allclose(theirs, functions["llrs"](), 1e-9, 1e-9, err_msg=name)
    times = fastest(functions)
    print("shaped 256-QAM at 18 dB, BMI, 2^15 samples")
    show(times, "matched batch", "matched batch", *others, "llrs", "measured_rates")
    for name in (*others, "llrs"):
        show(times, name, f"JAX, {name}")
    show(times, "llrs", "OptiCommPy, calcLLR")
    show(times, "measured_rates", "OptiCommPy, monteCarloGMI")


def exact_rates():
    matched = partial(pr.exact_rate, QAM, CHANNEL, P, metric="bmi")
    rules = {
        "max-log": partial(matched, demapper=pr.MaxLogDemapper(CHANNEL)),
        "Gauss-Hermite": partial(matched, rule="gauss-hermite"),
    }
    functions = {"matched": matched} | rules
    for name, factor in MISMATCHES.items():
        demapper = pr.GaussianDemapper(CHANNEL, factor * N0)
        functions[f"variance {name}"] = partial(matched, demapper=demapper)
    times = fastest(functions)
    print("exact_rate, likewise")
    show(times, "matched", *functions)


def warped():
    """256-QAM pulled towards a Gaussian and off its grid, as geometric shaping leaves it."""
    z = QAM.points * np.exp(abs(QAM.points) ** 2 / 1500)
    return pr.Constellation(
        z + np.random.default_rng(0).normal(0, 0.1, (256, 2)) @ [1, 1j], QAM.labels
    )


def optima():
    for name, c in {"shaped in geometry": warped(), "scattered": scattered(256)}.items():
        link = c, pr.AWGN(20)
        pr.learn(*link, epochs=1)
        times = {
            f"learn, {it}": once(partial(pr.learn, *link, metric=it, rng=1)) for it in ("mi", "bmi")
        }
        times["optimize"] = once(partial(pr.optimize, *link, rng=1))
        times["capacity"] = once(partial(pr.capacity, *link))
        print(f"256 points, {name}, at 20 dB")
        show(times, "learn, bmi", "optimize")
        show(times, "learn, mi", "capacity")


def many_points():
    functions = {}
    for size, snr_db in ((256, 18), (4096, 30)):
        for name, c in {"scattered": scattered(size), "QAM": pr.qam(size)}.items():
            batch = pr.draw_batch(c, pr.AWGN(snr_db), None, 2**17, rng=1)
            inputs = c, pr.AWGN(snr_db), None, batch
            functions[f"{size} {name}"] = partial(pr.weighted_rate, *inputs, metric="bmi")
    times = fastest(functions)
    print("a BMI batch of 2^17: 4096 points at 30 dB, and 256 at 18 dB")
    for name in ("scattered", "QAM"):
        show(times, f"256 {name}", f"4096 {name}")


if __name__ == "__main__":
    print_hardware()
    batches_and_measurements()
    many_points()
    exact_rates()
    optima()
