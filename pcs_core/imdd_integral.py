"""The integral behind the IM/DD density, accurate far into its tails.

With u = x + sigma1 z_0, the density is the integral of N(u; x, sigma1^2) N(y; u^2, sigma2^2) du.
It is even in x. For x >= 0 and u >= 0, the exponent has one maximum, at the largest root of

    u - x + 2 rho^2 u (u^2 - y) = 0,        rho = sigma1 / sigma2.

The exponent is a quartic, so its expansion about that mode ends. With u = mode + sigma1 v and
beta = x / mode, it lies below its maximum by exactly

    v^2 (beta + rho^2 (mode + u)^2) / 2.

Either term bounds the range of v that matters. The half u < 0 is the same times
exp(-2 u x / sigma1^2), and the sum of both halves is smooth and even. So 64 midpoints on that range
reach rounding level, however far out y lies. Differentiating under the integral gives
dl/dy = -E[y - u^2] / sigma2^2 and, with du/dx = 1, dl/dx = E[2 u (y - u^2)] / sigma2^2.
"""

import numpy as np

from pcs_core.arrays import FloatArray

NODES = 64
_DEPTH = 9.0  # the integral over u ends where its integrand has fallen by exp(-_DEPTH^2 / 2)


def field_integral(y: FloatArray, x: FloatArray, sigma1: float, sigma2: float) -> FloatArray:
    """IM/DD's l, dl/dx and dl/dy, for y (N, 1) and x (1, M) >= 0."""
    constant = np.log(2 * np.pi * sigma2**2) / 2
    rho = sigma1 / sigma2
    if sigma1 == 0 or rho * max(x.max(), sigma1) < 1e-100:
        e = (y - x**2) / sigma2
        return np.stack([-(e**2) / 2 - constant, 2 * x * e / sigma2, -e / sigma2])

    # The noise (z0, z1) that leads to the mode has z0 = ratio * z1. Of the two, take the one that
    # its subtraction gives accurately, and derive the other from it.
    mode = _mode(y, x, rho)
    ratio = 2 * mode * rho
    steep = ratio > 1
    z0, z1 = (mode - x) / sigma1, (y - mode**2) / sigma2
    z1 = np.where(steep, z0 / np.maximum(ratio, 1), z1)
    z0 = np.where(steep, z0, np.minimum(ratio, 1) * z1)
    beta = np.where(steep, x / np.where(steep, mode, 1), np.abs(1 - 2 * rho * sigma1 * z1))

    # Either term of the exponent bounds the range of v; so does u >= 0.
    span = _DEPTH * sigma2
    with np.errstate(divide="ignore"):
        above = _DEPTH / np.sqrt(beta + ratio**2)
        below = _DEPTH / np.sqrt(beta + ratio**2 / 4)
    above = np.minimum(above, span / sigma1 / (np.sqrt(mode**2 + span) + mode))
    below = np.minimum(below, (mode - np.sqrt(np.maximum(mode**2 - span, 0))) / sigma1)
    step = (above + below) / NODES

    v = step[..., None] * (np.arange(NODES) + 0.5) - below[..., None]
    u = mode[..., None] + sigma1 * v
    shift = rho * v * (mode[..., None] + u)  # (u^2 - mode^2) / sigma2
    direct = np.exp(-(beta[..., None] * v**2 + shift**2) / 2)
    with np.errstate(over="ignore"):
        mirror = direct * np.exp(-2 * (u / sigma1) * (x[..., None] / sigma1))
    e = z1[..., None] - shift  # (y - u^2) / sigma2
    total = (direct + mirror).sum(axis=-1)
    l = np.log(total * step / np.sqrt(2 * np.pi)) - (z0**2 + z1**2) / 2 - constant
    dl_dx = ((direct - mirror) * 2 * u * e).sum(axis=-1) / (total * sigma2)
    dl_dy = -((direct + mirror) * e).sum(axis=-1) / (total * sigma2)
    return np.stack([l, dl_dx, dl_dy])


def _mode(y: FloatArray, x: FloatArray, rho: float) -> FloatArray:
    """The largest root of u - x + 2 rho^2 u (u^2 - y). Newton's steps fall to it from above."""
    u = np.maximum(x, np.sqrt(np.maximum(y, 0)))
    while True:
        slope = 1 + 2 * rho**2 * (3 * u**2 - y)
        lower = np.divide(x + 4 * rho**2 * u**3, slope, out=u.copy(), where=slope > 0)
        if not (lower < u * (1 - 1e-12)).any():
            return np.minimum(u, lower)
        u = np.minimum(u, lower)
