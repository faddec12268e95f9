"""The IM/DD density, and channels of a user's own."""

from itertools import product

import mpmath
import numpy as np
import own_channel
import pytest
from support import REFERENCE, close, crossing, slow

import pcs_ref as pr

SIGMAS = list(product([0, 1e-9, 0.01, 0.2, 1], [0.01, 0.3, 3]))
LEVELS = np.array([0, 0.1, 1.1, 7.1]) ** 0.5


def test_reference_log_densities():
    for row in REFERENCE["imdd_log_density"]:
        found = pr.IMDD(row["sigma1"], row["sigma2"]).log_likelihood([row["y"]], [row["x"]])
        close(found, row["value"], 0, 1e-9)


@crossing
@pytest.mark.parametrize(("sigma1", "sigma2"), SIGMAS)
def test_the_density_has_mass_one_its_moments_and_its_fourier_transform(sigma1, sigma2):
    channel, x = pr.IMDD(sigma1, sigma2), LEVELS
    y, step = np.linspace(-9 * sigma2, (2.7 + 9 * sigma1) ** 2 + 9 * sigma2, 22_000, retstep=True)
    density = np.exp(channel.log_likelihood(y, x))
    mean, variance = x**2 + sigma1**2, 4 * x**2 * sigma1**2 + 2 * sigma1**4 + sigma2**2
    close(step * density.sum(axis=0), 1, 1e-12)
    close(step * y @ density, mean, 1e-11)
    close(step * ((y[:, None] - mean) ** 2 * density).sum(axis=0), variance, 0, 1e-11)
    close(np.hstack(channel.moments(x)), np.column_stack([mean, variance]), 0, 1e-14)
    close(channel.fourier_density(y[::200], x), density[::200], 1e-12 * density.max())


def mpmath_integrals(y, x, sigma1, sigma2):
    """l, dl/dx and dl/dy, integrated piecewise around each stationary point of the integrand."""
    y, x, v1, v2 = mpmath.mpf(y), mpmath.mpf(x), mpmath.mpf(sigma1) ** 2, mpmath.mpf(sigma2) ** 2

    def exponent(u):
        return -((u - x) ** 2) / (2 * v1) - (y - u**2) ** 2 / (2 * v2)

    roots = np.roots(np.array([2 * v1, 0, v2 - 2 * v1 * y, -x * v2], float))
    cuts = set()
    for u in map(mpmath.mpf, roots[roots.imag == 0].real):
        width = min(abs(1 / v1 + (6 * u**2 - 2 * y) / v2) ** -0.5, v2**0.25)
        cuts |= {u + k * width for k in (-40, -12, -4, 0, 4, 12, 40)}
    peak = max(map(exponent, cuts))
    mass, in_x, in_y = (
        mpmath.quad(
            lambda u, f=f: f(u) * mpmath.exp(exponent(u) - peak),
            sorted(cuts),
            method="gauss-legendre",
        )
        for f in (lambda u: 1, lambda u: (u - x) / v1, lambda u: (u**2 - y) / v2)
    )
    l = peak + mpmath.log(mass / (2 * mpmath.pi * mpmath.sqrt(v1 * v2)))
    return float(l), float(in_x / mass), float(in_y / mass)


@crossing
@pytest.mark.parametrize(("sigma1", "sigma2"), SIGMAS[3:])
def test_the_log_density_and_its_derivatives_agree_with_mpmath_far_into_the_tails(sigma1, sigma2):
    channel = pr.IMDD(sigma1, sigma2)
    for y, x in [(1.2, 1.05), (3 * sigma2, 0.0), (-20.0, 2.6), (300.0, -0.3), (9 * sigma2, 0.3)]:
        with mpmath.workdps(32):
            right = mpmath_integrals(y, x, sigma1, sigma2)
        found = channel.log_likelihood([y], [x]), *channel.log_likelihood_gradients([y], [x])
        close([value.item() for value in found], right, 1e-11, 1e-11)


def test_without_field_noise_imdd_is_awgn_on_the_intensities():
    c = pr.intensity_pam(4)
    awgn = pr.exact_rate(pr.Constellation(c.points**2), pr.AWGN(-20 * np.log10(0.4), "none"))
    close(pr.exact_rate(c, pr.IMDD(0, 0.4)).value, awgn.value, 1e-12)


@slow
def test_an_own_channel_goes_through_learn_and_capacity():
    uniform, learned, capacity = own_channel.main()
    assert uniform + 0.05 < capacity - 1e-3 < learned <= capacity


def test_an_own_channel_has_the_rate_of_its_closed_form_limit_and_true_gradients():
    close(pr.exact_rate(pr.pam(2), own_channel.GrowingNoise(0.25, 0.75)).value, 0.4859441541, 1e-10)
    link, p, way = (
        (pr.pam(4), own_channel.GrowingNoise(0.05, 0.1)),
        np.arange(1, 5) / 10,
        np.eye(4)[0],
    )
    batch = pr.draw_batch(*link, p, 100, rng=1)
    for rate in (lambda p: pr.exact_rate(*link, p), lambda p: pr.weighted_rate(*link, p, batch)):
        close(
            (rate(p + 1e-6 * way).value - rate(p - 1e-6 * way).value) / 2e-6,
            rate(p).gradient[0],
            1e-8,
        )


def test_a_subclass_does_not_get_its_parent_s_kernel():
    class Deaf(pr.AWGN):
        def log_likelihood(self, y, x):
            return np.zeros((len(y), len(x)))

    r = pr.weighted_rate(pr.pam(2), Deaf(20, "none"), None, pr.Batch([0, 1], [0.0, 0.0]))
    close(r.value, 0, 1e-15)


def test_a_window_that_loses_mass_is_refused():
    class Narrow(own_channel.GrowingNoise):
        def output_window(self, x):
            return x - 3, x + 3, 1.0

    with pytest.raises(ValueError, match="output_window"):
        pr.exact_rate(pr.pam(2), Narrow(1, 0))
