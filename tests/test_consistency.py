"""Measured data that do not belong together draw a warning, and clean data draw none."""

import warnings

import numpy as np
import pytest
from support import close, scattered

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


def only_warning(match, function, *arguments, **options):
    with pytest.warns(UserWarning, match=match) as caught:
        function(*arguments, **options)
    assert len(caught) == 1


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
    sent, y = capture(QAM16, 12, pr.maxwell_boltzmann(QAM16, entropy=3.996), 200_000)
    assert pr.measured_rates(QAM16, pr.AWGN(12), None, sent, y, fit=True).bmi > 3.5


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
    "turning": ("does not depend", lambda sent, y: (sent, y * 1j ** (np.arange(len(y)) / 9))),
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


def test_other_channels_and_dimensions_are_checked_too():
    rng = np.random.default_rng(1)
    for c, channel in [
        (pr.intensity_pam(8), pr.IMDD(0.1, 0.3)),
        (scattered(rng, 8, 4), pr.AWGN(3, "none")),
    ]:
        batch = pr.draw_batch(c, channel, None, 2000, rng=1)
        sent = rng.permutation(batch.indices)
        y = channel.transmit(c.points[sent], batch.noise)
        assert pr.measured_rates(c, channel, None, c.points[sent], y).mi > 1
        only_warning("does not depend", pr.measured_rates, c, channel, None, np.roll(sent, 1), y)
        only_warning("clusters", pr.measured_rates, c, channel, None, sent ^ (sent >> 1), y)


def test_an_offset_that_costs_nothing_draws_none():
    sent, y = capture(QAM16, 35)
    assert pr.measured_rates(QAM16, pr.AWGN(35), None, sent, y + 0.03, fit=True).mi > 3.999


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


def test_a_thousand_clean_captures_draw_no_warning():
    """Gaussian LLRs of other noise truly have another best scale, so that warning may come."""
    warnings.filterwarnings("ignore", "the LLRs fit the bits better times")
    rng = np.random.default_rng(0)
    constellations = [pr.pam(2), pr.pam(8), pr.psk(8), QAM16, pr.qam(32), QAM64, pr.qam(256)]
    for k in range(1000):
        c, size = (
            constellations[k % 7],
            10**6 if k % 500 == 3 else int(20 * 1000 ** rng.random() ** 2),
        )
        energy, channel = abs(c.points) ** 2, pr.AWGN(rng.uniform(-10, 30))
        p = pr.maxwell_boltzmann(c, rng.choice([0, 1, 10]) / energy.mean())
        sent = rng.choice(len(c), size, p=p)
        if k % 3 == 0:  # of constant composition
            sent = rng.permutation(np.searchsorted(np.cumsum(p), (np.arange(size) + 0.5) / size))
        compression = rng.choice([0, 0, 0.05])
        x = c.points * (1 - compression * energy / energy.max()) / (p @ energy) ** 0.5
        y = channel.transmit(x[sent], NOISES[k % 4](rng, (size, c.dimensions)))
        m = pr.measured_rates(c, channel, p, sent, y, fit=bool(compression or k % 5 == 0))
        from_llrs = pr.llr_rates(c.labels[sent], pr.llrs(c, channel, p, y), p=p)
        assert m.gain or abs(from_llrs.bmi - m.bmi) < 1e-10
