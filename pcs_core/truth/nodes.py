"""Quadrature nodes for any channel: on a shared output grid, or in the noise of each point."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import BLOCK, FloatArray, IntArray, blocks, log, log_sum_exp
from pcs_core.link import Link
from pcs_core.noise_models import WINDOW
from pcs_core.truth.grids import Lattice, hermite_rule, mesh
from pcs_core.truth.integrals import Integrals

MAX_NODES = 2**26  # around one point
FINEST_FLOATS = 1e4  # windows from 0; further out, an output grid would lose digits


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
    def log_weights(self) -> FloatArray:
        if self.noise is not None:
            return np.log(self.volume).reshape(-1, 1)
        if self.link.matched:
            return np.log(self.volume) + self.l[:, self.senders]
        return np.log(self.volume) + self.truth.log_likelihood(self.y, self.x[self.senders])

    @cached_property
    def weights(self) -> FloatArray:
        return np.exp(self.log_weights)

    def log_density(self, p: FloatArray) -> FloatArray:
        """ln of each node's weight under these probabilities of the senders, (n,).

        Where it underflows, a posterior of an unused symbol may be as large as it is small.
        """
        total = self.weights @ p
        result, faint = log(total), total < 1e-280
        result[faint] = log_sum_exp(self.log_weights[faint] + log(p))
        return result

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


def trapezoid_nodes(
    link: Link, x: FloatArray, step: float, window: float = WINDOW
) -> Iterator[Nodes]:
    """Nodes `step` widths apart, on output grids unless float64 is too coarse to hold them.

    A window beyond the usual one widens the channel's own by as much.
    """
    low, high, width = link.channel.output_window(x)
    low, high = check.reals("output_window", low), check.reals("output_window", high)
    width = check.positive("the width of output_window", width)
    if low.shape != x.shape or high.shape != x.shape or (low > high).any():
        raise ValueError(f"output_window must return low <= high, each of shape {x.shape}")
    centre, half = (low + high) / 2, (high - low) / 2 * max(window / WINDOW, 1)
    if link.noise_columns == x.shape[1] and np.abs(centre).max() > FINEST_FLOATS * half.max():
        z = step * np.arange(-np.ceil(window / step), np.ceil(window / step) + 1)
        yield from _noise_nodes(link, x, z, np.exp(-(z**2) / 2))
        return
    if np.prod((high - low) / (step * width) + 1, axis=1).max() > MAX_NODES:
        raise ValueError(
            f"the channel's narrowest feature, {width:g} wide, is too small to resolve across "
            "its output_window; add noise, or narrow the window"
        )
    # Blocks of several hundred nodes keep the products of Newton's matrix efficient.
    most = min(max(512, BLOCK // link.size), 2**21 // link.size)
    offsets, everyone = centre - centre[0], np.arange(link.size)
    lattice = Lattice(step * width, x.shape[1])
    for axes, near in lattice.blocks(offsets - half, offsets + half, most=most):
        # Even a far sender can dominate the prior term of a rare symbol.
        senders = near if link.matched else everyone
        yield Nodes(link, x, senders, centre[0] + mesh(axes), lattice.volume)


def hermite_nodes(link: Link, x: FloatArray, count: int) -> Iterator[Nodes]:
    return _noise_nodes(link, x, *hermite_rule(count))


def _noise_nodes(link: Link, x: FloatArray, z: FloatArray, weights: FloatArray) -> Iterator[Nodes]:
    noise = mesh([z] * link.noise_columns)
    volume = mesh([weights / weights.sum()] * link.noise_columns).prod(axis=1)
    for m in range(link.size):
        for rows in blocks(len(noise), link.size):
            y = link.transmit(x[[m]].repeat(len(noise[rows]), 0), noise[rows])
            yield Nodes(link, x, np.array([m]), y, volume[rows], noise[rows])
