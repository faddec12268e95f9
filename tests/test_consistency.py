"""Measured data that do not belong together draw a warning, and clean data draw none."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from support import close, crossing, scattered, slow

import pcs_ref as pr

pytestmark = pytest.mark.filterwarnings("error")
either_fit = pytest.mark.parametrize("fit", [False, True])
QAM16, QAM64 = pr.qam(16), pr.qam(64)
SHAPED = pr.maxwell_boltzmann(QAM64, entropy=5)


def capture(c, snr_db, p=None, size=20_000):
    rng, p = np.random.default_rng(1), np.full(len(c), 1 / len(c)) if p is None else p
    sent, noise = rng.choice(len(c), size, p=p), rng.standard_normal((size, 2)) @ [1, 1j]
    x = c.points[sent] / (p @ abs(c.points) ** 2) ** 0.5
    return sent, x + 10 ** (-snr_db / 20) * noise / 2**0.5


def assert_near_the_exact_bmi(m, snr_db, p=None):
    """What draws no warning may cost 0.01 bit."""
    close(
        m.bmi,
        pr.exact_rate(QAM16, pr.AWGN(snr_db), p, metric="bmi").value,
        0.01 + 4 * m.bmi_standard_error,
    )


def only_warning(match, function, *arguments, **options):
    """Where the rate would be meaningless, the refusal has the warning's words."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            function(*arguments, **options)
            said = [str(it.message) for it in caught]
        except ValueError as error:
            said = str(error).split("It was noticed that ")[1:]
    assert len(said) == 1 and re.search(match, said[0]), said
    return said[0]


@either_fit
@pytest.mark.parametrize("entropy", [None, 5.5, 4.9])
def test_a_p_that_was_not_sent_is_told_the_entropy_of_what_was(entropy, fit):
    sent, y = capture(QAM64, 14, SHAPED, 100_000)
    p, channel = entropy and pr.maxwell_boltzmann(QAM64, entropy=entropy), pr.AWGN(14)
    message = r"contradict p.*entropy is (4\.99|5\.00)"
    only_warning(message, pr.measured_rates, QAM64, channel, p, sent, y, fit=fit)
    llrs = pr.llrs(QAM64, channel, SHAPED, y)
    only_warning(message, pr.llr_rates, QAM64.labels[sent], llrs, p=p, fit=fit)


def test_a_p_that_moves_the_rate_by_less_than_0_01_bit_draws_none():
    p = pr.maxwell_boltzmann(QAM16, entropy=3.996)
    sent, y = capture(QAM16, 12, p, 200_000)
    assert_near_the_exact_bmi(pr.measured_rates(QAM16, pr.AWGN(12), None, sent, y, fit=True), 12, p)


@pytest.mark.parametrize(
    ("reshape", "cure"),
    [
        (np.transpose, r"bits\.T"),
        (lambda it: it.reshape(100, -1), r"reshape\(-1, K\)"),
        (lambda it: it.reshape(-1, 12), r"reshape\(-1, 6\)"),
        (lambda it: it[:20].T, r"bits\.T"),
    ],
    ids=["transposed", "codewords", "polarisations", "short"],
)
def test_a_matrix_whose_rows_are_no_symbols_is_told_how_to_reshape(reshape, cure):
    sent, y = capture(QAM64, 14, SHAPED)
    arrays = QAM64.labels[sent], pr.llrs(QAM64, pr.AWGN(14), SHAPED, y)
    only_warning(cure, pr.llr_rates, *map(reshape, arrays), p=SHAPED)


GRAY = QAM16.labels @ [8, 4, 2, 1]
SPOILT = {
    "delayed": ("does not depend", lambda sent, y: (sent, np.roll(y, 1))),
    "delayed, with an offset": ("does not depend", lambda sent, y: (sent, np.roll(y, 7) + 3)),
    "turning": ("frequency offset", lambda sent, y: (sent, y * 1j ** (np.arange(len(y)) / 9))),
    "conjugated": ("clusters", lambda sent, y: (sent, y.conj())),
    "swapped": ("clusters", lambda sent, y: (sent, y.imag + 1j * y.real)),
    "labels": ("clusters", lambda sent, y: (GRAY[sent], y)),
    "offset": ("clusters", lambda sent, y: (sent, y + 0.15 + 0.15j)),
    "unsigned": ("clusters", lambda sent, y: (sent, np.round(60 * y) + 128 + 128j)),
    "imbalance": ("clusters", lambda sent, y: (sent, y.real + 0.6j * y.imag)),
}


@either_fit
@pytest.mark.parametrize("size", [500, 50_000])
@pytest.mark.parametrize("name", SPOILT)
def test_a_capture_that_does_not_match_is_told_in_which_way(name, size, fit):
    message, spoil = SPOILT[name]
    data = spoil(*capture(QAM16, 12, size=size))
    only_warning(message, pr.measured_rates, QAM16, pr.AWGN(12), None, *data, fit=fit)


def later(y, start, change):
    return np.concatenate([y[:start], change(y[start:])])


def burst(y):
    noise = np.random.default_rng(2).standard_normal((400, 2)) @ [1, 1j]
    return np.concatenate([y[:9000], y[9000:9400] + noise, y[9400:]])


CHANGED = {  # what happens to 40,000 samples, and the first and the last one that it begins at
    "half turned": (lambda y: later(y, 20_000, lambda it: 1j * it), 20_000, 20_000),
    "late cycle slip": (lambda y: later(y, 39_600, lambda it: 1j * it), 39_600, 39_600),
    "lost sample": (lambda y: later(y, 13_000, lambda it: np.roll(it, -1)), 13_000, 13_000),
    "lost early": (lambda y: later(y, 1000, lambda it: np.roll(it, -1)), 1000, 1000),
    "step in gain": (lambda y: later(y, 30_000, lambda it: 0.8 * it), 30_000, 30_000),
    "burst of noise": (burst, 9000, 9400),
    "dropout": (lambda y: y * (abs(np.arange(len(y)) - 5000) > 500), 4500, 5500),
    "frequency offset": (lambda y: y * np.exp(3j * np.pi * np.arange(len(y)) / len(y)), None, None),
}


@either_fit
@pytest.mark.parametrize("name", CHANGED)
def test_a_capture_that_changes_is_told_where_and_at_what_cost(name, fit):
    (sent, y), (change, first, last) = capture(QAM16, 15, size=40_000), CHANGED[name]
    measure = partial(pr.measured_rates, QAM16, pr.AWGN(15), None, sent)
    text = only_warning("the capture changes", measure, change(y), fit=fit)
    if first is None:
        assert "all along" in text
    else:  # within two of its 128 blocks
        place = re.search(r"samples ([\d,]+) and ([\d,]+)", text).groups()
        start, end = (int(it.replace(",", "")) for it in place)
        assert first - 640 <= start <= first <= last <= end <= last + 640
    if fit:
        parts = zip(np.split(sent, 100), np.split(change(y), 100), strict=True)
        with warnings.catch_warnings(action="ignore"):
            followed = np.mean([fitted_mi(*part) for part in parts])
            loss = followed - fitted_mi(sent, change(y))
        assert loss / 2 < float(re.search(r"costs about ([\d.]+)", text)[1]) < 2 * loss


def fitted_mi(sent, y):
    return pr.measured_rates(QAM16, pr.AWGN(15), None, sent, y, fit=True).mi if y.any() else 0


@pytest.mark.parametrize(("length", "factor"), [(50_000, 3), (200, 125), (20, 1250)])
def test_noise_that_changes_is_found_among_all_samples(length, factor):
    sent, y = capture(QAM64, 14, SHAPED, 100_000)
    x = QAM64.points[sent] / (SHAPED @ abs(QAM64.points) ** 2) ** 0.5
    for start in (1, 31_415, 50_000):
        louder = y.copy()
        louder[start : start + length] += (factor**0.5 - 1) * (y - x)[start : start + length]
        arguments = QAM64, pr.AWGN(14), SHAPED, sent, louder
        only_warning("the capture changes", pr.measured_rates, *arguments, fit=True)


@pytest.mark.parametrize("freedom", [3, 6])
def test_heavy_tails_beside_a_slight_wander_draw_none(freedom):
    c = pr.qam(256)
    p = pr.maxwell_boltzmann(c, entropy=7.2)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        sent, noise = rng.choice(256, 10**5, p=p), rng.standard_t(freedom, (10**5, 2)) @ [1, 1j]
        y = c.points[sent] / (p @ abs(c.points) ** 2) ** 0.5 + 0.1 * noise / noise.std()
        y *= np.exp(0.02j * np.sin(np.arange(10**5) / 5000))
        pr.measured_rates(c, pr.AWGN(20), p, sent, y, fit=True)


def test_with_a_fit_the_snr_goes_unused():
    sent, y = capture(QAM16, 12)
    for snr_db in (-20, 10, 40):
        measure = partial(pr.measured_rates, QAM16, pr.AWGN(snr_db), None, fit=True)
        only_warning("does not depend", measure, sent, np.roll(y, 1))
        close(measure(*capture(QAM16, -15)).noise_variance, 10**1.5, 0, 0.1)


def test_compression_is_let_through_up_to_3_percent_of_the_power():
    sent, y = capture(QAM16, 20)
    x = QAM16.points[sent] / 10**0.5
    measure = partial(pr.measured_rates, QAM16, pr.AWGN(20), None, sent, fit=True)
    # Off the best line, x (1 - a |x|^2) moves 16-QAM by 0.2176 (a / (1 - 1.32 a))^2 of its power.
    measure(y - 0.2 * x * abs(x) ** 2)  # 1.6%
    only_warning("clusters", measure, y - 0.3 * x * abs(x) ** 2)  # 5.4%


def test_a_drift_that_costs_little_draws_none():
    sent, y = capture(QAM16, 15, size=400_000)
    drifting = y * np.exp(0.04j * np.sin(np.arange(len(y)) / 30_000))
    assert_near_the_exact_bmi(
        pr.measured_rates(QAM16, pr.AWGN(15), None, sent, drifting, fit=True), 15
    )


@either_fit
def test_an_echo_or_crosstalk_does_not_hide_that_y_belongs_to_other_symbols(fit):
    sent, y = capture(QAM16, 15, size=80_000)
    measure = partial(pr.measured_rates, QAM16, pr.AWGN(15), None, sent[:40_000], fit=fit)
    echoes = np.convolve(y, [0.05, 1, 0.05])[:40_000]
    only_warning("does not depend", measure, echoes)
    only_warning("does not depend", measure, y[40_000:] + 0.05 * y[:40_000])


def looped(c, snr_db, p, period, periods, seed=1):
    rng, p = np.random.default_rng(seed), np.full(len(c), 1 / len(c)) if p is None else p
    sent = np.resize(rng.choice(len(c), period, p=p), round(period * periods))
    x = c.points / (p @ abs(c.points) ** 2) ** 0.5
    return sent, pr.AWGN(snr_db).transmit(x[sent], rng.standard_normal((len(sent), 2)))


@pytest.mark.parametrize("c", [QAM16, pr.qam(256)], ids=repr)
def test_a_delayed_loop_is_told_the_delay(c):
    sent, y = looped(c, 20, None, 2047, 20)
    only_warning("does not depend", pr.measured_rates, c, pr.AWGN(20), None, np.roll(sent, 1), y)
    only_warning("clusters", pr.measured_rates, c, pr.AWGN(20), None, sent, y * [1, -1])


@crossing
@pytest.mark.parametrize("seed", range(4))
def test_a_period_that_a_stride_would_divide_draws_none(seed):
    link = QAM64, pr.AWGN(16), None
    sent, y = looped(QAM64, 16, None, 100, 4000, seed)
    pr.measured_rates(*link, sent, y)
    pr.llr_rates(QAM64.labels[sent], pr.llrs(*link, y))


def test_a_loop_counts_as_one_period():
    c, channel = pr.qam(256), pr.AWGN(22)
    p = pr.maxwell_boltzmann(c, entropy=7.4)
    for seed, periods in enumerate([8, 8, 8, 7.3]):
        sent, y = looped(c, 22, p, 8192, periods, seed)
        pr.measured_rates(c, channel, p, sent, y)
        pr.llr_rates(c.labels[sent], pr.llrs(c, channel, p, y), p=p)
    only_warning("contradict p", pr.measured_rates, c, channel, None, sent, y, fit=True)
    pr.measured_rates(c, channel, p, *looped(c, 22, p, 127, 100))


@either_fit
def test_the_all_zero_codeword_is_told_when_its_rate_holds(fit):
    c, channel = pr.qam(4), pr.AWGN(2)
    noise = np.random.default_rng(1).standard_normal((20_000, 2))
    llrs = pr.llrs(c, channel, None, channel.transmit(np.full(20_000, c.points[0] / 2**0.5), noise))
    only_warning("all-zero.*only if", pr.llr_rates, np.zeros_like(llrs), llrs, fit=fit)
    with pytest.warns(UserWarning, match="all-zero"):
        m = pr.llr_rates(np.zeros_like(llrs), llrs, fit=fit)
    close(m.bmi, pr.exact_rate(c, channel).value, 4 * m.bmi_standard_error)


def test_two_polarisations_are_told_to_come_one_at_a_time():
    sent, y = (it.reshape(-1, 2) for it in capture(QAM16, 15, size=200))
    for call in (partial(pr.measured_rates, indices=sent), pr.llrs):
        for values in (y, y.T):
            with pytest.raises(ValueError, match=r"two polarisations.*y\[:, 0\]"):
                call(QAM16, pr.AWGN(15), None, y=values)


@slow
def test_other_channels_and_dimensions_are_checked_too():
    rng = np.random.default_rng(1)
    for c, channel in [
        (pr.intensity_pam(8), pr.IMDD(0.1, 0.3)),
        (scattered(rng, 8, 4), pr.AWGN(3, "none")),
    ]:
        batch = pr.draw_batch(c, channel, None, 2000, rng=1)
        sent = rng.permutation(batch.indices)
        y = channel.transmit(c.points[sent], batch.noise)
        m = pr.measured_rates(c, channel, None, c.points[sent], y)
        close(m.mi, pr.exact_rate(c, channel, tol=1e-3).value, 4 * m.mi_standard_error)
        only_warning("does not depend", pr.measured_rates, c, channel, None, np.roll(sent, 1), y)
        only_warning("clusters", pr.measured_rates, c, channel, None, sent ^ (sent >> 1), y)


def test_an_offset_that_costs_nothing_draws_none():
    sent, y = capture(QAM16, 35)
    m = pr.measured_rates(QAM16, pr.AWGN(35), None, sent, y + 0.03, fit=True)
    assert m.mi > 3.999  # no symbol is mistaken, so the rate is the entropy


@crossing
@either_fit
@pytest.mark.parametrize("factor", [1, 8])
@pytest.mark.parametrize("p", [None, SHAPED], ids=["uniform", "shaped"])
def test_llrs_that_do_not_follow_their_bits_are_named_by_column(p, factor, fit):
    sent, y = capture(QAM64, 16, p)
    bits, llrs = QAM64.labels[sent], factor * pr.llrs(QAM64, pr.AWGN(16), p, y)
    for columns, wrong in [
        ("0, 1, 2, 3, 4, 5", llrs[:, ::-1]),
        ("1, 2, 3, 4", llrs[:, [0, 3, 1, 4, 2, 5]]),
        ("2", llrs * [1, 1, -1, 1, 1, 1]),
        ("0, 1, 2, 3, 4, 5", np.roll(llrs, 1, axis=0)),
    ]:
        only_warning(rf"columns \[{columns}\]", pr.llr_rates, bits, wrong, p=p, fit=fit)
    only_warning("sign-flipped", pr.llr_rates, bits, -llrs, p=p, fit=fit)


def test_the_sent_symbols_and_matlab_s_vectors_are_taken():
    sent, y = capture(QAM64, 14, SHAPED, 2000)
    link, x = (QAM64, pr.AWGN(14)), QAM64.points[sent]
    right = pr.measured_rates(*link, SHAPED, sent, y)
    pairs = np.column_stack([x.real, x.imag])
    for form in (
        sent[:, None],
        1.0 * sent[None],
        x,
        x[None],
        np.complex64(x / 7),
        pairs,
        np.round(x / 42**0.5, 4),
    ):
        assert pr.measured_rates(*link, SHAPED[:, None], form, y[None]) == right
    for c, values in [(pr.pam(4), [-1.0, 1, 3, 1]), (pr.pam(4), [-1, 1, 1, 1])]:
        indices = (np.array(values) + 3) // 2
        found, right = (
            pr.measured_rates(c, pr.AWGN(0), None, it, [0, 1, 1, -1]) for it in (values, indices)
        )
        close(found.mi, right.mi, 0)
    for message, wrong in [("not points", y), ("more than one scale", np.full(2000, 0.1 + 0.1j))]:
        with pytest.raises(ValueError, match=message):
            pr.measured_rates(*link, SHAPED, wrong, y)
    with pytest.raises(ValueError, match="holds 4, out of range"):
        pr.measured_rates(pr.pam(4), pr.AWGN(0), None, [1, 2, 3, 4], np.zeros(4))


def test_a_mask_or_an_index_is_never_ignored():
    sent, y = capture(QAM64, 14, SHAPED, 2000)
    with pytest.raises(ValueError, match=r"y has masked entries.*y\[~y\.mask\]"):
        pr.measured_rates(QAM64, pr.AWGN(14), SHAPED, sent, np.ma.masked_where(abs(y) > 1, y))
    assert pr.entropy(np.ma.array([0.5, 0.5])) == 1
    p = pytest.importorskip("pandas").Series(sent).value_counts(normalize=True)
    with pytest.raises(ValueError, match=r"p.reindex\(range\(64\), fill_value=0\)"):
        pr.measured_rates(QAM64, pr.AWGN(14), p, sent, y)
    cured = pr.measured_rates(QAM64, pr.AWGN(14), p.reindex(range(64), fill_value=0), sent, y)
    close(cured.bmi, 4.518, 0.1)


NOISES = [  # each of variance 1
    lambda rng, shape: rng.standard_normal(shape),
    lambda rng, shape: rng.laplace(0, 0.5**0.5, shape),
    lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    lambda rng, shape: rng.standard_t(4, shape) / 2**0.5,
]


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=slow)])
def test_clean_captures_draw_no_warning(count):
    """Gaussian LLRs of other noise truly have another best scale, so that warning may come."""
    warnings.filterwarnings("ignore", "the LLRs fit the bits better times")
    rng = np.random.default_rng(0)
    constellations = [pr.pam(2), pr.pam(8), pr.psk(8), QAM16, pr.qam(32), QAM64, pr.qam(256)]
    for k in range(count):
        c, size = (
            constellations[k % 7],
            10**6 if k % 500 == 103 else int(20 * 2000 ** rng.random() ** 2),
        )
        energy, channel = abs(c.points) ** 2, pr.AWGN(rng.uniform(-10, 30))
        p = pr.maxwell_boltzmann(c, rng.choice([0, 1, 10]) / energy.mean())
        sent = rng.choice(len(c), size, p=p)
        if k % 3 == 0:  # of constant composition
            sent = rng.permutation(np.searchsorted(np.cumsum(p), (np.arange(size) + 0.5) / size))
        elif k % 5 == 1 and size > 8 * len(c) + 128:  # a waveform generator loops it
            sent = np.resize(sent[: int(size / rng.uniform(1.5, 4))], size)
        compression = rng.choice([0, 0, 0.05])
        x = c.points * (1 - compression * energy / energy.max()) / (p @ energy) ** 0.5
        y = channel.transmit(x[sent], NOISES[k % 4](rng, (size, c.dimensions)))
        m = pr.measured_rates(c, channel, p, sent, y, fit=bool(compression or k % 5 == 0))
        from_llrs = pr.llr_rates(c.labels[sent], pr.llrs(c, channel, p, y), p=p)
        assert m.gain or abs(from_llrs.bmi - m.bmi) < 1e-10
