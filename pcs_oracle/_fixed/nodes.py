"""Channels that take a complex step, and the outputs on which the forward pass scores them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import Array, blocks
from pcs_core.link import Link
from pcs_oracle._fixed.trial import Trial

# The work of a pass is counted in outputs times points. A grid takes its step, in widths of the
# density, so as to stay near the usual work.
USUAL_WORK = 2**16
FINEST_STEP, COARSEST_STEP = 0.05, 0.7


class GaussianModel(NamedTuple):
    """AWGN, with this variance in each coordinate."""

    variance: complex

    def transmit(self, x: Array, noise: Array) -> Array:
        return x + self.variance**0.5 * noise

    def log_likelihood(self, y: Array, x: Array) -> Array:
        distances = sum((y[:, d, None] - x[:, d]) ** 2 for d in range(x.shape[1]))
        log_norm = x.shape[1] / 2 * np.log(2 * np.pi * self.variance)
        return distances * (-0.5 / self.variance) - log_norm

    def output_window(self, x: Array) -> tuple[Array, Array, float]:
        sigma = self.variance.real**0.5
        return x.real - 6 * sigma, x.real + 6 * sigma, sigma


class LinearizedModel(NamedTuple):
    """Any other channel and its demapper. Their own derivatives carry the imaginary parts."""

    link: Link

    def transmit(self, x: Array, noise: Array) -> Array:
        y = self.link.transmit(x.real, noise)
        if not x.imag.any():
            return y
        return y + 1j * np.einsum("nde,ne->nd", self.link.transmit_jacobian(x.real, noise), x.imag)

    def log_likelihood(self, y: Array, x: Array) -> Array:
        l = self.link.log_likelihood(y.real, x.real)
        if not (x.imag.any() or y.imag.any()):
            return l
        dl_dx, dl_dy = self.link.log_likelihood_gradients(y.real, x.real)
        return l + 1j * (
            np.einsum("nmd,md->nm", dl_dx, x.imag) + np.einsum("nmd,nd->nm", dl_dy, y.imag)
        )

    def output_window(self, x: Array) -> tuple[Array, Array, float]:
        return self.link.channel.output_window(x.real)


Model = GaussianModel | LinearizedModel


def samples_for(trial: Trial, most_work: int) -> pr.Batch | None:
    """Return the trial's batch, or None for a grid; or a small batch if either takes too long."""
    size = len(trial.p)
    if not trial.is_exact:
        assert trial.batch is not None
        if len(trial.batch.indices) * size <= most_work:
            return trial.batch
    elif work_of(trial, None) <= most_work:
        return None
    rng, samples = np.random.default_rng(0), max(min(most_work, 2**20) // size, 16)
    indices = np.resize(rng.permutation(np.flatnonzero(trial.p)), samples)
    columns: Any = getattr(trial.memoryless, "noise_columns", trial.points.shape[1])
    return pr.Batch(indices, rng.standard_normal((samples, columns)))


def work_of(trial: Trial, batch: pr.Batch | None) -> float:
    """Return the outputs times the points of one pass."""
    if batch is not None:
        return len(batch.indices) * len(trial.p)
    window = trial.memoryless.output_window(trial.sent_points)
    return float(_grid(*window)[1].prod() * len(trial.p))


def _grid(low: Array, high: Array, width: float) -> tuple[Array, Array, float]:
    """Return the first node, the number of nodes along each axis, and their distance."""
    spans = (high.max(axis=0) - low.min(axis=0)) / width
    step = (spans.prod() * len(low) / USUAL_WORK) ** (1 / len(spans))
    step = min(max(step, FINEST_STEP), COARSEST_STEP)
    return low.min(axis=0), np.ceil(spans / step) + 1, step * width


def outputs(sender: Model, x: Array, batch: pr.Batch | None) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of outputs y (n, D), with the share (n, M) of each in each symbol's mean."""
    if batch is None:
        first, counts, step = _grid(*sender.output_window(x))
        grid = first + step * np.indices([int(n) for n in counts]).reshape(len(counts), -1).T
        for rows in blocks(len(grid), len(x)):
            yield grid[rows], np.exp(sender.log_likelihood(grid[rows], x)) * step ** len(counts)
        return
    counts = np.bincount(batch.indices)
    for rows in blocks(len(batch.indices), len(x)):
        sent = batch.indices[rows]
        shares = (sent[:, None] == np.arange(len(x))) / counts[sent, None]
        yield sender.transmit(x[sent], batch.noise[rows]), shares
