"""Posteriors, LLRs, and rates from measured data."""

import numpy as np
import pytest
from support import close, slow

import pcs_ref as pr


def test_max_log_llrs_worked_by_hand():
    channel = pr.AWGN(0, "none")
    llrs = pr.llrs(pr.pam(4), channel, None, [0.5], demapper=pr.MaxLogDemapper(channel))
    close(llrs, [[(0.5**2 - 1.5**2) / 2, (0.5**2 - 2.5**2) / 2]], 1e-15)


def test_a_bit_that_p_fixes_has_an_infinite_llr():
    close(pr.llrs(pr.pam(4), pr.AWGN(0), [0, 0.5, 0.5, 0], [0.25]), [[-0.5, -np.inf]], 1e-15)


def test_the_prior_survives_huge_likelihoods():
    c = pr.Constellation([1, 1, -1])
    close(
        np.exp(pr.log_posteriors(c, pr.AWGN(300), [0.1, 0.3, 0.6], [0.5])), [[0.25, 0.75, 0]], 1e-15
    )


def measurement(seed, size):
    rng = np.random.default_rng(seed)
    p = np.outer([1, 4, 4, 1], [1, 4, 4, 1]).ravel() / 100
    sent = rng.choice(16, size, p=p)
    y = pr.qam(16).points[sent] / 5.2**0.5 + rng.standard_normal((size, 2)) @ [1, 1j] * 0.05**0.5
    return p, sent, y


def test_measured_rates_meet_the_reference_within_their_standard_error():
    runs = [
        pr.measured_rates(pr.qam(16), pr.AWGN(10), *measurement(seed, 500)) for seed in range(300)
    ]
    source = 2 * -(0.2 * np.log2(0.1) + 0.8 * np.log2(0.4))
    for name, right in (
        ("mi", 3.1443666738),
        ("bmi", 3.1443665615),
        ("ngmi", 1 - (source - 3.1443665615) / 4),
    ):
        values, errors = np.array(
            [[getattr(r, name), getattr(r, f"{name}_standard_error")] for r in runs]
        ).T
        assert abs(values.mean() - right) < 4 * errors.mean() / 300**0.5
        assert errors.mean() == pytest.approx(values.std(), rel=0.15)


def test_bits_and_llrs_give_the_same_bmi_and_a_flipped_sign_is_refused(recwarn):
    c, (p, sent, y) = pr.qam(16), measurement(1, 1000)
    llrs = pr.llrs(c, pr.AWGN(10), p, y)
    a, b = pr.llr_rates(c.labels[sent], llrs, p=p), pr.measured_rates(c, pr.AWGN(10), p, sent, y)
    close([a.bmi, a.ngmi, a.bmi_standard_error], [b.bmi, b.ngmi, b.bmi_standard_error], 1e-13)
    assert a.mi is None and not recwarn
    with pytest.raises(ValueError, match="sign-flipped"):
        pr.llr_rates(c.labels[sent], -llrs, p=p)


def test_certain_and_blank_llrs():
    r = pr.llr_rates([[0, 1], [1, 1]], [[np.inf, 0], [-np.inf, 0]])
    assert (r.bmi, r.ngmi, r.bmi_standard_error) == (1, 0.5, 0)


@slow
def test_a_trained_network_demaps_nearly_as_well_as_the_matched_demapper():
    uniform, learned, matched = pytest.importorskip("neural_demapper").main()
    assert uniform + 0.05 < matched - 0.02 < learned < matched
