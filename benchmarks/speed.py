"""One of the paper's batches, value and gradient: ours against PyTorch and JAX."""

from functools import partial
from itertools import product

import numpy as np

import pcs_ref as pr
from benchmarks import peers
from benchmarks.timing import paired_ratio, print_hardware, scattered, timings


def contenders(c, channel, p, batch, metric, grid):
    ours = partial(pr.weighted_rate, c, channel, p, batch, metric=metric)
    inputs = c, channel, p, batch, metric
    autodiff = {
        "JAX float64": peers.jax_dense(*inputs),
        "JAX float32": peers.jax_dense(*inputs, np.float32),
        "PyTorch": peers.torch_dense(*inputs),
    } | ({"JAX, factored": peers.jax_grid(*inputs)} if grid else {})
    right, plain = ours(), ours(backend="numpy")
    answers = {name: function() for name, function in autodiff.items()}
    for name, (value, gradient) in (answers | {"NumPy": (plain.value, plain.gradient)}).items():
        tolerance = 2e-3 if "32" in name else 1e-10
        np.testing.assert_allclose(float(value), right.value, rtol=tolerance, err_msg=name)
        np.testing.assert_allclose(
            np.asarray(gradient), right.gradient, rtol=tolerance, atol=tolerance, err_msg=name
        )
    return {
        "ours": ours,
        "ours, one worker": partial(ours, workers=1),
        "ours, NumPy": partial(ours, backend="numpy"),
    } | autodiff


def main():
    print_hardware()
    channel, p = pr.AWGN(18), np.random.default_rng(1).dirichlet(np.full(256, 2.0))
    for name, metric in product(("256-QAM", "256 scattered"), ("mi", "bmi")):
        c = pr.qam(256) if name == "256-QAM" else scattered(256)
        batch = pr.draw_batch(c, channel, p, 2**15, rng=1)
        functions = contenders(c, channel, p, batch, metric, name == "256-QAM")
        runs = timings(functions)
        times, typical = ({k: pick(v) for k, v in runs.items()} for pick in (min, np.median))
        print(f"\n{name + ', ' + metric.upper():<22}fastest, median (ms); over ours")
        for who in runs:
            cells = [t[who] * 1e3 for t in (times, typical)]
            cells += [t[who] / t["ours"] for t in (times, typical)]
            print(f"  {who:<18}" + "".join(f"{cell:9.2f}" for cell in cells))
        gain = paired_ratio(functions["ours, one worker"], functions["ours"])
        print(f"  one worker over all, in neighbouring calls: {gain:.2f}")


if __name__ == "__main__":
    main()
