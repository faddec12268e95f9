"""Each path beside the matched batch against its NumPy version, on seeded random cases."""

import tracemalloc
from dataclasses import astuple

import numpy as np
import pytest
from naive import fine_grid_rate
from support import (
    assert_backends_agree,
    both_backends,
    both_metrics,
    close,
    coordinates,
    crossing,
    scattered,
    shuffled_batch,
    skewed,
)

import demappers
import pcs_ref as pr
from pcs_core.fast import threads
from pcs_core.fast.kernels import choice
from pcs_core.link import make_link

SNRS_DB = (-20, 0, 10, 18, 25, 35, 60, 150)
RNG = np.random.default_rng(0)
CONSTELLATIONS = {
    "square": pr.qam(64),
    "cross": pr.qam(32),
    "swapped bits": pr.Constellation(pr.qam(16).points, pr.qam(16).labels[:, [2, 0, 3, 1]]),
    "scattered": scattered(RNG, 75, 2),
    "real": scattered(RNG, 11, 1),
    "3-D": scattered(RNG, 9, 3),
    "4-D": scattered(RNG, 70, 4),
    "repeated": pr.Constellation([1, 1, 1j, -1, -1, 2j], [0, 1, 2, 3, 4, 6]),
    "fixed bit": pr.Constellation([-1, 2], [[0, 1], [1, 1]]),
}
DEMAPPERS = {
    "matched": lambda channel, rng: None,
    "variance": lambda channel, rng: pr.GaussianDemapper(
        channel, 10 ** ((rng.uniform(-6, 6) - channel.snr_db) / 10)
    ),
    "max-log": lambda channel, rng: pr.MaxLogDemapper(channel),
    "both": lambda channel, rng: pr.MaxLogDemapper(pr.AWGN(channel.snr_db + rng.uniform(-3, 3))),
}
each_constellation = pytest.mark.parametrize("name", CONSTELLATIONS)
each_demapper = pytest.mark.parametrize("kind", DEMAPPERS)


def cases(name, kind):
    c, rng = CONSTELLATIONS[name], np.random.default_rng(1)
    for snr_db in SNRS_DB:
        for depth, zeros in [(0, 0), (4, 0), (4, 0.3), (100, 0), (400, 0.1)]:
            p = skewed(rng, len(c), depth) * (rng.random(len(c)) >= zeros)
            p[p.argmax()] += 1 - p.sum()
            channel = pr.AWGN(snr_db, rng.choice(["average", "average", "peak", "none"]))
            yield rng, (c, channel, p), DEMAPPERS[kind](channel, rng)


def received(rng, c, channel, p, size):
    sent, energy = rng.choice(len(c), size, p=p), (coordinates(c) ** 2).sum(1)
    power = {"average": p @ energy, "peak": energy.max(), "none": 1}[channel.constraint]
    noise = rng.standard_normal((size, c.dimensions))
    return sent, channel.transmit(c.points[sent] / power**0.5, noise)


@crossing
@each_demapper
@each_constellation
def test_batches_equal_numpy(name, kind):
    for rng, (c, channel, p), demapper in cases(name, kind):
        batch = shuffled_batch(rng, len(c), 200, c.dimensions)
        metric = rng.choice(["mi", "bmi", "bmi"])
        options = {"metric": metric, "demapper": demapper, "points_gradient": rng.random() < 0.5}
        if name == "repeated" and channel.snr_db > 60:  # NumPy's y - x keeps 8 digits, and the
            options["points_gradient"] = False  # gradient of two equal points is just that
        assert_backends_agree(rng.choice(["weighted", "aref"]), c, channel, p, batch, **options)


def test_max_log_shares_its_ties():
    c, channel = pr.qam(16), pr.AWGN(6)
    batch = pr.Batch(np.arange(48) % 16, np.outer(np.arange(48) // 16, [0.4, 0]))
    options = {"metric": "bmi", "demapper": pr.MaxLogDemapper(channel), "points_gradient": True}
    assert_backends_agree("weighted", c, channel, None, batch, **options)


@crossing
@both_metrics
@pytest.mark.parametrize("c", [pr.qam(1024), scattered(RNG, 700, 2), scattered(RNG, 300, 1)])
def test_skipping_far_points_moves_nothing_by_1e_13(c, metric):
    """Beyond the rounding that two sums of that size have anyway."""
    rng = np.random.default_rng(2)
    for snr_db, depth in [(24, 0), (30, 30), (36, 100)]:
        inputs = c, pr.AWGN(snr_db), skewed(rng, len(c), depth)
        batch = pr.draw_batch(*inputs, 2 * len(c), rng=rng)
        fast, slow = (
            pr.weighted_rate(*inputs, batch, metric=metric, backend=it) for it in ("numba", "numpy")
        )
        close(fast.value, slow.value, 1e-13)
        for term in ("sampling", "prior", "normalization"):
            close(getattr(fast.terms, term), getattr(slow.terms, term), 1e-13, 1e-12)


@crossing
@each_demapper
@each_constellation
def test_llrs_and_measured_rates_equal_numpy(name, kind):
    for rng, inputs, demapper in cases(name, kind):
        sent, y = received(rng, *inputs, 4096 // len(inputs[0]) + 7)
        fast, slow = (
            astuple(pr.measured_rates(*inputs, sent, y, demapper=demapper, backend=it))[:7]
            for it in ("numba", "numpy")
        )
        close(fast, slow, 1e-12, 1e-11)
        y[::5] += rng.standard_normal(y[::5].shape)
        fast, slow = (
            pr.llrs(*inputs, y, demapper=demapper, backend=it) for it in ("numba", "numpy")
        )
        close(fast, slow, 1e-12, 1e-11)


@pytest.mark.parametrize("points", [[-1, 1], [-1 + 0j, 1 + 0j]])
def test_midway_between_two_points_the_llr_is_that_of_the_prior_at_any_snr(points):
    c, y = pr.Constellation(points, [0, 1]), np.zeros(4096) * points[0]
    close(pr.llrs(c, pr.AWGN(300), [0.8, 0.2], y), np.log(4), 1e-15)


def test_max_log_on_imdd_has_a_kernel(monkeypatch):
    rng, c, channel = np.random.default_rng(1), pr.intensity_pam(8), pr.IMDD(0.15, 0.3)
    inputs = c, channel, skewed(rng, 8), shuffled_batch(rng, 8, 500, 2)
    options = {"metric": "bmi", "demapper": pr.MaxLogDemapper(channel)}
    assert_backends_agree("weighted", *inputs, **options)
    monkeypatch.setattr(pr, "_sums", None)
    assert np.isfinite(pr.aref_rate(*inputs[:2], None, inputs[3], **options).value)


def test_far_noise_in_four_dimensions_does_not_underflow():
    c = pr.Constellation([[0, 0, 0, 0], [7.9, 7.9, 7.9, 7.9]], [[0] * 6, [1] * 6])
    batch = pr.Batch([0, 1], [[7.9] * 4, [0] * 4])
    assert_backends_agree("weighted", c, pr.AWGN(-6.0206, "none"), [1e-59, 1], batch, metric="bmi")


@each_demapper
@pytest.mark.parametrize("name", ["scattered", "4-D"])
def test_numpy_rests_and_any_number_of_workers_gives_the_same_bits(name, kind, monkeypatch):
    rng, c, channel = np.random.default_rng(1), CONSTELLATIONS[name], pr.AWGN(22)
    inputs, demapper = (c, channel, skewed(rng, len(c))), DEMAPPERS[kind](channel, rng)
    batch, (sent, y) = (
        shuffled_batch(rng, len(c), 20_000, c.dimensions),
        received(rng, *inputs, 20_000),
    )
    batch = pr.Batch(batch.indices, batch.noise / 2)  # tame, also to a sharper demapper
    monkeypatch.setattr(pr, "_sums", None)
    monkeypatch.setattr(demappers, "_demap", None)

    def bits(**options):
        r = pr.aref_rate(*inputs[:2], None, batch, metric="bmi", **options)
        measured = pr.measured_rates(*inputs, sent, y, **options)
        return r.value, r.gradient.tobytes(), pr.llrs(*inputs, y, **options).tobytes(), measured.bmi

    assert len({bits(demapper=demapper, workers=workers) for workers in (1, 2, 5)}) == 1


def test_a_measurement_holds_no_array_of_samples_by_bits():
    inputs = pr.qam(1024), pr.AWGN(30), np.full(1024, 1 / 1024)
    sent, y = received(np.random.default_rng(1), *inputs, 2**20)
    pr.measured_rates(*inputs, sent[:99], y[:99])
    tracemalloc.start()
    pr.measured_rates(*inputs, sent, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20 * 10 * 8


@pytest.mark.parametrize(
    ("link", "kernel"),
    [
        ((pr.qam(64), pr.AWGN(14)), "awgn_grid"),
        ((pr.qam(32), pr.Fiber(14)), "awgn_grid"),
        ((pr.psk(8), pr.AWGN(14)), "awgn_points"),
        ((pr.intensity_pam(8), pr.IMDD(0.15, 0.3)), "imdd_table"),
    ],
)
def test_each_link_runs_its_own_kernel_and_small_work_no_thread(link, kernel, monkeypatch):
    ran, compiled = [], choice.compiled

    def recording(function, axes):
        return lambda *given: ran.append(function) or compiled(function, axes)(*given)

    monkeypatch.setattr(choice, "compiled", recording)
    monkeypatch.setattr(pr, "_sums", None)
    monkeypatch.setattr(threads, "run", None)
    pr.weighted_rate(*link, None, pr.draw_batch(*link, None, 4096, rng=1), workers=4)
    assert [it.__name__ for it in ran] == [kernel]


def test_what_is_kept_between_calls_follows_the_caller_s_changes():
    class Adjustable(pr.AWGN):
        __setattr__ = object.__setattr__

    points, p, channel = np.array([-1.0, 1.0]), np.array([0.5, 0.5]), Adjustable(0)
    batch = pr.draw_batch(pr.pam(2), channel, p, 64, rng=1)
    right = pr.weighted_rate(pr.Constellation([-1, 3]), pr.AWGN(7), [0.2, 0.8], batch)
    for kept in (channel, pr.AWGN(7)):
        before = pr.weighted_rate(pr.Constellation(points), kept, p, batch)
        before.terms.normalization[:] = before.terms.noise[:] = 9
        points[1], p[:], channel.snr_db = 3, [0.2, 0.8], 7
        after = pr.weighted_rate(pr.Constellation(points), kept, p, batch)
        close(after.gradient, right.gradient, 1e-13)


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
@both_backends
def test_what_is_kept_follows_arrays_that_pytorch_shares_and_writes(backend):
    torch = pytest.importorskip("torch")
    c, channel, options = pr.qam(16), pr.AWGN(6), {"metric": "bmi"}
    batch = pr.draw_batch(c, channel, None, 512, rng=1)

    def numbers(c, batch):
        estimate = pr.weighted_rate(c, channel, None, batch, backend=backend, **options)
        return estimate.value, pr.exact_rate(c, channel, **options).value

    for array, change in [
        (c.points, lambda it: it.mul_(it.abs() ** 2)),
        (c.labels, lambda it: it.copy_(it.roll(1, 0))),
        (batch.indices, lambda it: it[1:20].fill_(7)),
    ]:
        before = numbers(c, batch)
        change(torch.as_tensor(array))
        fresh = pr.Constellation(c.points, c.labels), pr.Batch(batch.indices, batch.noise)
        assert numbers(c, batch) == numbers(*fresh) != before
    x, p = coordinates(c) / np.mean(abs(c.points) ** 2) ** 0.5, np.full(16, 1 / 16)
    truth = fine_grid_rate(x, c.labels, p, (10**-0.6 / 2) ** 0.5, "bmi", 0.1)
    close(numbers(c, batch)[1], truth, 1e-9)


@pytest.mark.parametrize("vary", ["probabilities", "points"])
def test_no_result_shares_what_is_kept(vary):
    c, channel = pr.pam(2), pr.AWGN(0)
    found = pr.optimize(c, channel, vary=vary, starts=1, rng=1).constellation
    assert not np.shares_memory(found.points, make_link(c, channel, "bmi").points)


def test_a_point_that_moves_a_score_by_5e_13_is_not_skipped():
    """Without noise, the score of two points is -ln(1 + exp(-2 SNR))."""
    channel = pr.AWGN(10 * np.log10(-np.log(5e-13) / 2))
    for sent in (0, 1):
        r = pr.aref_rate(pr.pam(2), channel, None, pr.Batch([sent] * 2048, np.zeros(2048)))
        close(r.value, 1 - 5e-13 / np.log(2), 1e-14)
