"""Measured data on another scale: the fits, and the warnings without them."""

import numpy as np
import pytest
from support import close, crossing

import pcs_ref as pr

pytestmark = pytest.mark.filterwarnings("error")
QAM, CHANNEL, BMI = pr.qam(16), pr.AWGN(10), 3.1635789351


def measure(c, snr_db, size, seed=1, p=None):
    rng, p = np.random.default_rng(seed), np.full(len(c), 1 / len(c)) if p is None else p
    sent, noise = rng.choice(len(c), size, p=p), rng.standard_normal((size, 2))
    noise = noise @ [1, 1j] / 2**0.5 if np.iscomplexobj(c.points) else noise[:, 0]
    return sent, c.points[sent] / (p @ abs(c.points) ** 2) ** 0.5 + 10 ** (-snr_db / 20) * noise


@crossing
@pytest.mark.parametrize("gain", [(10 / 18) ** 0.5, np.exp(1j * np.pi / 18), 10**0.5, -2e-7j])
def test_a_wrong_gain_or_phase_warns_and_a_fit_finds_it(gain):
    sent, y = measure(QAM, 10, 40_000)
    with pytest.warns(UserWarning, match="fit=True"):
        assert pr.measured_rates(QAM, CHANNEL, None, sent, gain * y, demapper=CHANNEL).bmi < 2.9
    m = pr.measured_rates(QAM, pr.AWGN(25), None, sent, gain * y, fit=True)
    close(m.bmi, BMI, 4 * m.bmi_standard_error)
    close([m.gain * np.exp(1j * m.phase) / gain, m.noise_variance * 10], 1, 0.02)


@pytest.mark.parametrize("size", [100, 20_000])
@pytest.mark.parametrize("gain", [10**0.5, 100, 1j, -1, 1e-3])
def test_a_receiver_far_worse_than_a_blind_one_is_refused_unless_it_was_chosen(gain, size):
    sent, y = measure(QAM, 15, size)
    link = QAM, pr.AWGN(15), None
    with pytest.raises(ValueError, match=r"worse than one that ignores y.*fit=True"):
        pr.measured_rates(*link, sent, gain * y)
    with pytest.warns(UserWarning):
        assert pr.measured_rates(*link, sent, gain * y, demapper=pr.AWGN(15)).mi < -1


@pytest.mark.parametrize("factor", [-1, -np.inf, 100])
def test_llrs_far_worse_than_zeros_are_refused(factor):
    sent, y = measure(QAM, 10, 2000)
    with pytest.raises(ValueError, match=r"worse than one that ignores y.*ln P\(0\) / P\(1\)"):
        pr.llr_rates(QAM.labels[sent], factor * pr.llrs(QAM, CHANNEL, None, y))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_untrained_network_and_a_single_outlier_are_not_refused():
    p = pr.maxwell_boltzmann(QAM, entropy=2.5)
    sent, y = measure(QAM, 30, 500, p=p)
    untrained = 0.3 * np.random.default_rng(0).standard_normal((500, 4))
    close(pr.llr_rates(QAM.labels[sent], untrained, p=p).bmi, 2.5 - 4, 0.15)
    y[7] *= -30
    assert pr.measured_rates(QAM, pr.AWGN(30), p, sent, y).mi < -1


@crossing
@pytest.mark.parametrize("c", [pr.pam(4), QAM], ids=repr)
def test_the_fit_has_no_bias_at_low_snr_with_shaping(c):
    p = pr.maxwell_boltzmann(c, 0.2)
    runs = (measure(c, 0, 400, seed, p) for seed in range(400))
    fits = [pr.measured_rates(c, CHANNEL, p, sent, -3 * y, fit=True) for sent, y in runs]
    found = np.array(
        [[(m.gain * np.exp(1j * m.phase)).real, m.noise_variance * m.gain**2] for m in fits]
    )
    assert (abs(found.mean(0) - [-3, 9]) < 4 * found.std(0) / 20).all()


def test_the_fit_reaches_into_a_demapper_and_takes_data_without_noise():
    sent, y = measure(QAM, 10, 5000)
    wrong = pr.AWGN(0)
    a, b = (
        pr.measured_rates(QAM, wrong, None, sent, y, fit=True, demapper=it).bmi
        for it in (None, pr.MaxLogDemapper(wrong))
    )
    assert 0 < abs(a - b) < 0.01  # max-log costs far less here, and a demapper at 0 dB far more
    assert pr.measured_rates(pr.pam(2), CHANNEL, None, [0, 1], [-2, 2], fit=True).mi == 1


def test_a_fit_replaces_every_snr_but_no_stated_variance():
    sent, y = measure(QAM, 10, 5000)

    def bmi(demapper):
        return pr.measured_rates(QAM, pr.AWGN(3), None, sent, y, fit=True, demapper=demapper).bmi

    for other in (pr.AWGN(3), pr.AWGN(3 + 1e-9), pr.AWGN(20)):
        assert bmi(other) == bmi(pr.GaussianDemapper(other)) == bmi(None)
        assert bmi(pr.MaxLogDemapper(other)) == bmi(pr.MaxLogDemapper(pr.AWGN(3)))
    assert bmi(pr.GaussianDemapper(pr.AWGN(3), 10**-0.3)) < bmi(None) - 0.5


def test_clean_data_draws_no_warning_at_any_size_or_snr():
    for seed in range(300):
        c, snr_db, size = (QAM, pr.pam(4))[seed % 2], seed % 45 - 10, 4 ** (seed % 7)
        sent, y = measure(c, snr_db, size, seed)
        m = pr.measured_rates(c, pr.AWGN(snr_db), None, sent, y)
        llrs = pr.llrs(c, pr.AWGN(snr_db), None, y)
        close(pr.llr_rates(c.labels[sent], llrs).bmi, m.bmi, 1e-12)
        assert m.gain is None


def test_scaled_integer_llrs_warn_and_a_fit_finds_their_scale():
    sent, y = measure(QAM, 10, 40_000)
    llrs = np.clip(np.round(8 * pr.llrs(QAM, CHANNEL, None, y)), -128, 127).astype(np.int8)
    with pytest.warns(UserWarning, match="fit=True"):
        assert pr.llr_rates(QAM.labels[sent], llrs).bmi < 0.6  # as observed
    m = pr.llr_rates(QAM.labels[sent], llrs, fit=True)
    close([m.bmi, 8 * m.llr_scale], [BMI, 1], 0.03)


def test_the_best_scale_of_hard_decisions_has_a_closed_form():
    m = pr.llr_rates(np.zeros((10, 1)), [[1]] * 9 + [[-1]], fit=True)
    close([m.llr_scale, m.bmi], [np.log(9), 1 + 0.9 * np.log2(0.9) + 0.1 * np.log2(0.1)], 1e-12)
    m = pr.llr_rates([[0, 1], [1, 0]], [[0.1, -np.inf], [-0.1, 0]], fit=True)
    assert (m.llr_scale, m.bmi) == (np.inf, 1.5)


def test_a_fit_needs_awgn_and_a_signal():
    for channel, y in [(pr.IMDD(0.1, 0.1), [0.1, 1.1]), (CHANNEL, [0, 0])]:
        with pytest.raises(ValueError, match="fit=True takes AWGN"):
            pr.measured_rates(pr.intensity_pam(2), channel, None, [0, 1], y, fit=True)


def twice_a_batch(c, channel, size, seed, gain=1.0):
    """Each batch is sorted by its symbols. The second has this gain."""
    rng, sent, y = np.random.default_rng(seed), [], []
    x = c.points if isinstance(channel, pr.IMDD) else c.points / np.abs(c.points).max()
    for factor in (1.0, gain):
        batch = pr.draw_batch(c, channel, None, size, rng=rng)
        sent += [batch.indices]
        y += [factor * channel.transmit(x[batch.indices], batch.noise)]
    return np.concatenate(sent), np.concatenate(y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [300, 2000, 20_000])
@pytest.mark.parametrize("sigmas", [(0.1, 0.1), (0.2, 0.05), (0.05, 0.3)])
def test_noise_that_depends_on_the_symbol_is_no_change_in_any_order(sigmas, size):
    c, channel = pr.intensity_pam(8), pr.IMDD(*sigmas)
    demapper = pr.GaussianDemapper(channel)  # which is quick
    for seed in range(4):
        pr.measured_rates(
            c, channel, None, *twice_a_batch(c, channel, size, seed), demapper=demapper
        )


def test_a_step_in_gain_between_two_batches_is_a_change():
    c, channel = pr.intensity_pam(8), pr.IMDD(0.1, 0.1)
    with pytest.warns(UserWarning, match="the capture changes"):
        pr.measured_rates(c, channel, None, *twice_a_batch(c, channel, 2000, 1, gain=1.3))
