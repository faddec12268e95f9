"""No public function raises from a harmless underflow, whatever np.errstate the caller has set."""

import numpy as np
import pytest
from support import DATA

import pcs_oracle
import pcs_ref as pr

C, SHARP, IMDD = pr.pam(4), pr.AWGN(40), pr.IMDD(0.02, 0.05)
P, LEVELS = np.array([1e-200, 0.3, 0.3, 0.4]), pr.intensity_pam(4)
SENT = np.arange(300) % 3 + 1
Y = C.points[SENT] / 4.2**0.5 + 0.01 * np.random.default_rng(1).standard_normal(300)
TINY = np.array([1e-200, 1.0])


def estimate(estimator, c, channel):
    return estimator(c, channel, P, pr.draw_batch(c, channel, P, 32, rng=1), metric="bmi")


CALLS = {
    "weighted_rate": lambda: estimate(pr.weighted_rate, C, SHARP),
    "aref_rate": lambda: estimate(pr.aref_rate, LEVELS, IMDD),
    "learn": lambda: pr.learn(C, SHARP, epochs=1, batch_size=16, backend="numpy"),
    "exact_rate": lambda: pr.exact_rate(C, SHARP, P, metric="bmi"),
    "optimize": lambda: pr.optimize(C, SHARP, starts=1, rng=1),
    "capacity": lambda: pr.capacity(C, pr.AWGN(40, "peak")),
    "discrete_capacity": lambda: pr.discrete_capacity([[1, 1e-310], [0.5, 0.5]]),
    "best_maxwell_boltzmann": lambda: pr.best_maxwell_boltzmann(C, SHARP),
    "required_snr": lambda: pr.required_snr(C, 1.5, P),
    "maxwell_boltzmann": lambda: pr.maxwell_boltzmann(C, 500),
    "entropy": lambda: pr.entropy(P),
    "quantize": lambda: pr.quantize(P, 7),
    "llrs": lambda: pr.llrs(C, SHARP, P, Y, backend="numpy"),
    "log_posteriors": lambda: pr.log_posteriors(C, SHARP, P, Y),
    "measured_rates": lambda: pr.measured_rates(C, SHARP, P, SENT, Y, backend="numpy"),
    "llr_rates": lambda: pr.llr_rates(
        SENT[:, None] % 2, 900.0 - 1800 * (SENT[:, None] % 2), p=[2 / 6, 4 / 6]
    ),
    "read_constellation": lambda: pr.read_constellation(DATA / "files" / "shaped_clean.csv"),
    "Constellation": lambda: pr.exact_rate(pr.Constellation(TINY), SHARP),
    "densities": lambda: [
        (it.log_likelihood(Y, TINY), it.log_likelihood_gradients(Y, TINY))
        for it in (SHARP, IMDD, pr.GaussianDemapper(IMDD), pr.MaxLogDemapper(IMDD))
    ],
    "moments": lambda: (IMDD.moments(TINY), IMDD.transmit(TINY, np.zeros((2, 2)))),
    "fourier_density": lambda: IMDD.fourier_density([1.0], [1.0]),
    "Fiber": lambda: pr.Fiber(9).given(pr.qam(4), P),
    "compare": lambda: pcs_oracle.compare(1.0, P, C, SHARP, P),
    "check": lambda: pcs_oracle.check(lambda case: 1.0, constellation=C, snr_db=40),
    "vectors": lambda: pcs_oracle.vectors(constellation=C, snr_db=40),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_ignores_underflow_and_leaves_the_setting_as_it_was(name, monkeypatch):
    monkeypatch.setattr("pcs_core.fast.backend.LEAST_WORK", 4096)
    with np.errstate(all="raise"):
        CALLS[name]()
        assert np.geterr()["under"] == "raise"
