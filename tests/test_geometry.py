"""Points that move."""

import numpy as np
import pytest
from support import close, crossing, scattered, skewed, slow

import pcs_ref as pr


def test_16_points_reach_the_best_published_bmi():
    """3.2 bit at 10.117 dB, from TUe-ICTLab's labelling tables."""
    r = pr.optimize(pr.qam(16), pr.AWGN(10.117), vary="points", rng=1)
    assert r.rate > 3.2 and r.residual < 1e-4 and r.metric == "bmi"
    assert np.array_equal(r.constellation.labels, pr.qam(16).labels) and (r.p == 1 / 16).all()
    close(pr.exact_rate(r.constellation, pr.AWGN(10.117), metric="bmi").value, r.rate, 1e-12)
    close(np.mean(abs(r.constellation.points) ** 2), 10, 1e-12)


def test_points_and_p_together_beat_p_alone():
    """No p on the fixed points has a BMI above their capacity. 4.9005 is a rate once reached."""
    link = pr.qam(64), pr.AWGN(15)
    rate = pr.optimize(*link, vary="both", starts=4, rng=1).rate
    assert rate > 4.9005 > pr.capacity(*link).upper


@pytest.mark.parametrize("constraint", ["average", "peak"])
def test_four_points_end_as_a_square(constraint):
    c, channel = scattered(np.random.default_rng(1), 4, 2), pr.AWGN(0, constraint)
    r = pr.optimize(c, channel, metric="mi", vary="points", rng=1)
    close([r.rate, r.residual], [2 * 0.4859441541, 0], 1e-5)


@crossing
@pytest.mark.parametrize("vary", ["probabilities", "points", "both"])
@pytest.mark.parametrize(
    "channel", [pr.AWGN(6), pr.AWGN(60), pr.AWGN(9, "peak"), pr.Fiber(7)], ids=str
)
def test_the_result_is_never_worse_than_the_start(channel, vary):
    rng = np.random.default_rng(2)
    c, p = scattered(rng, 5, 2), np.append(0, skewed(rng, 4, 2))
    r = pr.optimize(c, channel, vary=vary, p=p, starts=1, rng=1)
    assert r.rate >= pr.exact_rate(c, channel, p, metric="bmi").value
    close(pr.exact_rate(r.constellation, channel, r.p, metric="bmi").value, r.rate, 1e-9)
    assert (vary != "points" or (r.p == p).all()) and (
        vary != "probabilities" or r.constellation is c
    )


@crossing
@pytest.mark.parametrize("suffix", ["json", "csv", "mat"])
def test_moved_points_are_saved_and_read_back(suffix, run):
    line = f"optimize --constellation 4pam --snr 8 --vary both --starts 1 --out a.{suffix} --json"
    (best,), (again,) = run(line), run(f"rate --constellation a.{suffix} --snr 8 --json")
    close(again["bmi"], best["bmi"], 1e-14)
    assert best["bmi"] > pr.optimize(pr.pam(4), pr.AWGN(8)).rate + 1e-4
    assert (
        "lower bound"
        in run(f"optimize --constellation a.{suffix} --snr 8 --vary points --starts 1")[1]
    )


def test_starts_are_made_one_at_a_time(monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pcs_core.truth.best_distribution.climb", stop)
    with pytest.raises(KeyboardInterrupt):
        pr.optimize(pr.qam(16), pr.AWGN(5), starts=10**9)


@slow
@pytest.mark.parametrize(("size", "snr_db", "bmi"), [(16, 10, 3.1785), (64, 14, 4.5277)])
def test_the_points_reach_the_maximum_that_an_apsk_leads_to(size, snr_db, bmi):
    assert pr.optimize(pr.qam(size), pr.AWGN(snr_db), vary="points", rng=1).rate > bmi - 1e-4
