"""Quadrature nodes for any channel: on a shared output grid, or in the noise of each point."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from pcs_core import validation as check
from pcs_core.arrays import BLOCK, FloatArray, IntArray, blocks
from pcs_core.link import Link
from pcs_core.truth.integrals import Integrals, axis, groups, mesh

MAX_NODES = 2**24
LEAST_WEIGHT = 1e-30  # of a node in the noise


@dataclass(frozen=True)
class Nodes:
    """Some outputs y (n, D), on which E[f | m] gains weights[:, m] . f for each of the senders.

    On an output grid the weights depend on the sent point, and y does not. Nodes made from
    `noise` belong to one sender: y moves with it, and the weights do not.
    """

    link: Link
    x: FloatArray
    senders: IntArray
    y: FloatArray
    volume: FloatArray | float
    noise: FloatArray | None = None

    @property
    def truth(self) -> Link:
        return replace(self.link, mismatched=None)

    @cached_property
    def l(self) -> FloatArray:
        """The demapper's log-likelihood of all points, (n, M)."""
        return self.link.log_likelihood(self.y, self.x)

    @cached_property
    def weights(self) -> FloatArray:
        if self.noise is not None:
            return np.reshape(self.volume, (-1, 1))
        if self.link.matched:
            return self.volume * np.exp(self.l[:, self.senders])
        return self.volume * np.exp(self.truth.log_likelihood(self.y, self.x[self.senders]))

    def add_derivatives(self, to: Integrals, sensitivity: FloatArray, scores: FloatArray) -> None:
        """Those in the points, the scale and sigma, from omega A (n, M) and omega g (n, S).

        The one in sigma holds for Gaussian noise, and is used on the fibre alone.
        """
        x, sent = self.x, self.x[self.senders]
        dl_dx, dl_dy = self.link.log_likelihood_gradients(self.y, x)
        d_points = np.einsum("nm,nmd->md", sensitivity, dl_dx)
        if self.noise is None:
            dw_dx = self.truth.log_likelihood_gradients(self.y, sent)[0]
            d_points[self.senders] += np.einsum("ns,nsd->sd", scores, dw_dx)
            to.d_log_scale += float((d_points * x).sum())
            squares = np.einsum("nsd,nsd->ns", dw_dx, self.y[:, None] - sent)
            to.d_log_sigma += float((scores * (squares - x.shape[1])).sum())
        else:
            via_y = dl_dy @ self.link.transmit_jacobian(sent.repeat(len(self.y), 0), self.noise)
            d_points[self.senders] += np.einsum("nm,nmd->d", sensitivity, via_y)
            radial = np.einsum("nmd,md->nm", dl_dx, x) + np.einsum("nmd,d->nm", via_y, sent[0])
            to.d_log_scale += float((sensitivity * radial).sum())
            to.d_log_sigma += float(np.einsum("nm,nmd,nd->", sensitivity, dl_dy, self.y - sent))
        to.d_points += d_points


def trapezoid_nodes(link: Link, x: FloatArray, step: float) -> Iterator[Nodes]:
    """Nodes `step` widths apart, on output grids unless float64 is too coarse to hold them."""
    low, high, width = link.channel.output_window(x)
    low, high = check.reals("output_window", low), check.reals("output_window", high)
    width = check.positive("the width of output_window", width)
    if low.shape != x.shape or high.shape != x.shape or (low > high).any():
        raise ValueError(f"output_window must return low <= high, each of shape {x.shape}")
    if link.noise_columns == x.shape[1] and np.abs(low + high).max() > 1e4 * (high - low).max():
        z = axis(-8.5, 8.5, step)
        yield from _noise_nodes(link, x, z, np.exp(-(z**2) / 2))
        return
    for members in groups((low + high) / 2, 4 * (high - low).max()):
        start, end = low[members].min(axis=0), high[members].max(axis=0)
        if np.prod((end - start) / (step * width) + 1) > MAX_NODES:
            raise ValueError(
                f"the channel's narrowest feature, {width:g} wide, is too small to resolve across "
                "its output_window; add noise, or narrow the window"
            )
        y = mesh([axis(a, b, step * width) for a, b in zip(start, end, strict=True)])
        # Blocks of several hundred rows keep the products of Newton's matrix efficient.
        for rows in blocks(len(y), link.size, min(max(512 * link.size, BLOCK), 2**21)):
            yield Nodes(link, x, members, y[rows], (step * width) ** x.shape[1])


def hermite_rule(count: int) -> tuple[FloatArray, FloatArray]:
    """For a standard normal variable. SciPy's stays accurate for many nodes."""
    z, weights = scipy.special.roots_hermitenorm(count)
    weights /= weights.sum()
    return z[weights > LEAST_WEIGHT], weights[weights > LEAST_WEIGHT]


def hermite_nodes(link: Link, x: FloatArray, count: int) -> Iterator[Nodes]:
    return _noise_nodes(link, x, *hermite_rule(count))


def _noise_nodes(link: Link, x: FloatArray, z: FloatArray, weights: FloatArray) -> Iterator[Nodes]:
    noise = mesh([z] * link.noise_columns)
    volume = mesh([weights / weights.sum()] * link.noise_columns).prod(axis=1)
    noise, volume = noise[volume > LEAST_WEIGHT], volume[volume > LEAST_WEIGHT]
    for m in range(link.size):
        for rows in blocks(len(noise), link.size):
            y = link.transmit(x[[m]].repeat(len(noise[rows]), 0), noise[rows])
            yield Nodes(link, x, np.array([m]), y, volume[rows], noise[rows])
