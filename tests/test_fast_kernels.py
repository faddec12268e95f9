"""The Numba kernels against their NumPy version, and in awkward surroundings."""

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from support import (
    assert_backends_agree,
    both_backends,
    both_methods,
    both_metrics,
    close,
    crossing,
    python,
    scattered,
    shuffled_batch,
    skewed,
    slow,
)

import pcs_ref as pr
from pcs_core.fast.kernels import elementary, lanes
from pcs_core.fast.likelihood_table import tabulate

RNG = np.random.default_rng(0)
CONSTELLATIONS = {
    "square": pr.qam(64),
    "cross": pr.qam(32),
    "mixed labels": pr.Constellation(pr.qam(16).points, RNG.permutation(16)),
    "uneven grid": pr.Constellation(
        (RNG.random(4)[:, None] + 1j * RNG.random(2)).ravel(), range(8)
    ),
    "complex line": pr.Constellation(pr.pam(4).points + 0j, range(4)),
    "scattered": scattered(RNG, 37, 2),
    "real": scattered(RNG, 5, 1),
    "32 bits": pr.Constellation(pr.psk(8).points, 2**32 - 1 - RNG.choice(2**32, 8, replace=False)),
    "odd grid": pr.Constellation(
        [a + 1j * b for a in range(3) for b in range(5)][1:], range(1, 15)
    ),
    "binary": pr.pam(2),
    "single": pr.Constellation([1j], [0]),
}


@crossing
@both_methods
@both_metrics
@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_kernels_equal_numpy(name, metric, method):
    c, rng = CONSTELLATIONS[name], np.random.default_rng(1)
    batch = shuffled_batch(rng, len(c), 333, 1 + np.iscomplexobj(c.points))
    for k, snr_db in enumerate([-40, 0, 15, 30, 150]):
        for depth in (3, 130, 690):  # p reaches 1e-300
            p = skewed(rng, len(c), depth)
            assert_backends_agree(
                method, c, pr.AWGN(snr_db), p, batch, metric=metric, points_gradient=k % 2
            )


@both_metrics
@pytest.mark.parametrize(
    "link", [(pr.qam(16), pr.AWGN(20)), (pr.intensity_pam(8), pr.IMDD(0.1, 0.2))]
)
def test_far_noise_goes_to_numpy(link, metric):
    batch = pr.draw_batch(*link, None, 9000, rng=1)
    noise = batch.noise.copy()
    noise[::500], noise[1::700, 1], noise[2::900] = 8.0, -8.001, 45.0
    assert_backends_agree("weighted", *link, None, pr.Batch(batch.indices, noise), metric=metric)


def test_a_product_of_bit_posteriors_may_underflow():
    c = pr.Constellation([0, 0.1], [[0] * 12, [1] * 12])
    assert_backends_agree(
        "weighted", c, pr.AWGN(0), [1e-50, 1], pr.Batch([0, 1], [0.0, 1.0]), metric="bmi"
    )


@pytest.mark.parametrize("sigmas", [(0, 0.3), (0.02, 0.01), (0.3, 0.05), (1, 0.01), (1, 3)])
def test_the_imdd_table_holds_its_error_bound_everywhere(sigmas):
    c, channel = pr.intensity_pam(8), pr.IMDD(*sigmas)
    *_, edges, polynomials = tabulate(channel, tuple(c.points))
    u = np.random.default_rng(1).uniform(-1, 1, (len(polynomials), 1))
    y = edges[:-1] + np.diff(edges) * (u[:, 0] + 1) / 2
    close(
        np.polyval(polynomials.swapaxes(0, 1), u), channel.log_likelihood(y, c.points), 2e-11, 1e-12
    )
    for metric in ("mi", "bmi"):
        assert_backends_agree(
            "weighted", c, channel, None, pr.draw_batch(c, channel, None, 500, rng=1), metric=metric
        )


def on_lanes(function, x):
    @numba.njit
    def apply(x):
        rows = lanes.new_rows(len(x))
        lanes.floats(rows)[:] = x
        for k in range(len(rows)):
            rows[k] = function(rows[k])
        return lanes.floats(rows)

    return apply(x.reshape(-1, lanes.WIDTH)).ravel()


@slow
def test_own_exponential_is_good_to_a_few_ulp():
    x = np.random.default_rng(1).uniform(-429, 400, 2**13)
    x[:4] = 0, -1e17, -1e31, -1e230
    found = on_lanes(elementary.exp2, x)
    close(found, np.exp2(x), 0, 6e-16)
    assert found[0] == 1


@slow
def test_own_logarithm_is_good_to_a_few_ulp_even_next_to_one():
    rng = np.random.default_rng(1)
    u = rng.random((3, 2**12))
    x = np.concatenate([10 ** (307 - 614 * u[0]), 2 * u[1], 1 - 10 ** (-17 * u[2])])
    close(on_lanes(elementary.log, x), np.log(x), 0, 6e-16)


@crossing
@both_backends
@pytest.mark.parametrize("c", [pr.qam(16), scattered(RNG, 16, 2)])
def test_any_number_of_workers_and_calling_threads_gives_the_same_bits(c, backend):
    batch = pr.draw_batch(c, pr.AWGN(9), None, 30_000, rng=1)

    def bits(workers):
        r = pr.weighted_rate(
            c, pr.AWGN(9), None, batch, metric="bmi", backend=backend, workers=workers
        )
        return r.value, r.standard_error, r.gradient.tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(bits, [1, 2, 3, 7, 100, None])) == {bits(1)}


@both_backends
def test_no_array_of_samples_by_points_is_held(backend):
    c, channel = pr.qam(256), pr.AWGN(15)
    batch = pr.draw_batch(c, channel, None, 2**15, rng=1)
    pr.weighted_rate(c, channel, None, pr.draw_batch(c, channel, None, 256), backend=backend)
    tracemalloc.start()
    pr.weighted_rate(c, channel, None, batch, backend=backend, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**15 * 256 * 8 / 4


AGREES = """
import pcs_ref as pr
from pcs_core.fast import backend
backend.LEAST_WORK = 0
def agrees(c=pr.qam(16), channel=pr.AWGN(9), size=200):
    batch = pr.draw_batch(c, channel, None, size, rng=1)
    for metric in ("mi", "bmi"):
        a, b = (pr.weighted_rate(c, channel, None, batch, metric=metric, backend=name, workers=2)
                for name in ("numba", "numpy"))
        assert abs(a.value - b.value) + abs(a.gradient - b.gradient).max() < 1e-12
    return True
"""
EVERY_KERNEL = AGREES + "agrees(); agrees(pr.psk(8)); agrees(pr.intensity_pam(4), pr.IMDD(.1, .3))"


@crossing
@pytest.mark.parametrize(
    ("variables", "width"),
    [
        ({"NUMBA_DISABLE_JIT": "1", "NUMBA_CPU_FEATURES": "+avx512f"}, 32),
        ({"NUMBA_CPU_NAME": "generic"}, 16),
    ],
)
def test_kernels_are_right_without_a_compiler_or_without_vectors(variables, width):
    code = EVERY_KERNEL + "\nfrom pcs_core.fast.kernels.lanes import WIDTH; print(WIDTH)"
    done = python("-W", "error", "-c", code, **variables)
    assert done.stdout == f"{width}\n", done.stderr


def test_llrs_are_right_without_a_compiler():
    code = """
import numpy as np, pcs_ref as pr
inputs = pr.qam(16), pr.AWGN(9), None, np.linspace(-1, 1j, 256)
for demapper in (None, pr.MaxLogDemapper(inputs[1])):
    a, b = (pr.llrs(*inputs, demapper=demapper, backend=it) for it in ("numba", "numpy"))
    print(abs(a - b).max() < 1e-12)"""
    assert python("-W", "error", "-c", code, NUMBA_DISABLE_JIT="1").stdout == "True\nTrue\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_works_on_threads_of_its_own():
    fork = """
import multiprocessing, threading
def in_the_child():
    return agrees(size=20_000), threading.active_count() > 1
agrees(size=20_000)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.apply(in_the_child))"""
    assert python("-c", AGREES + fork).stdout == "True True\n"
