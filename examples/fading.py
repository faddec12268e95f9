"""The BMI under Rayleigh fading with known gains, where each sample has its own SNR."""

import numpy as np
from scipy.special import logsumexp

import pcs_ref as pr


def faded_bmi(c, p, snr_db, samples=10_000):
    rng, n0 = np.random.default_rng(1), 10 ** (-snr_db / 10)
    sent, x = rng.choice(len(c), samples, p=p), c.points / np.sqrt(p @ abs(c.points) ** 2)
    h, noise = rng.standard_normal((2, samples, 2)) @ [1, 1j] / 2**0.5
    y = h * x[sent] + n0**0.5 * noise
    a = np.log(p) - abs(y[:, None] - h[:, None] * x) ** 2 / n0
    llrs = [logsumexp(a[:, bit == 0], 1) - logsumexp(a[:, bit == 1], 1) for bit in c.labels.T]
    return pr.llr_rates(c.labels[sent], np.transpose(llrs), p=p)


if __name__ == "__main__":
    print(faded_bmi(pr.qam(16), pr.maxwell_boltzmann(pr.qam(16), entropy=3.7), 10))
