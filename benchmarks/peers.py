"""The weighted rate with its gradient by autodiff, written for speed.

The exponent is one matrix product, the bit posteriors are another, and nothing is N x M x K.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch

jax.config.update("jax_enable_x64", True)


def _inputs(c, channel, p, batch, dtype):
    points = c.points.view(float).reshape(len(c), -1)
    classes = np.hstack([c.labels, 1 - c.labels])
    share = 1 / np.bincount(batch.indices)[batch.indices]
    arrays = [array.astype(dtype) for array in (p, points, classes, share, batch.noise)]
    return arrays, 10 ** (-channel.snr_db / 10) / c.dimensions


def _jitted(scores, c, channel, p, batch, dtype):
    (p, points, classes, share, noise), variance = _inputs(c, channel, p, batch, dtype)

    def rate(p, indices, share, noise):
        scale = (p @ (points**2).sum(1)) ** -0.5
        y = scale * jnp.asarray(points)[indices] + variance**0.5 * noise
        g = scores(p, scale, y, indices, points, classes, variance)
        return (-p @ jnp.log(p) + (p[indices] * share) @ g) / float(np.log(2))

    function = jax.jit(jax.value_and_grad(rate))
    arguments = [jnp.asarray(array) for array in (p, batch.indices, share, noise)]
    return lambda: jax.block_until_ready(function(*arguments))


def _log_own_classes(mass, own):
    return jnp.log(jnp.where(own > 0, mass, 1)).sum(1)


def jax_dense(c, channel, p, batch, metric, dtype=np.float64):
    def scores(p, scale, y, indices, points, classes, variance):
        x = scale * points
        a = y @ (x.T / variance) + (jnp.log(p) - (x**2).sum(1) / (2 * variance))
        if metric == "mi":
            return jnp.take_along_axis(a, indices[:, None], 1)[:, 0] - jax.nn.logsumexp(a, 1)
        return _log_own_classes(jax.nn.softmax(a) @ classes, jnp.asarray(classes)[indices])

    return _jitted(scores, c, channel, p, batch, dtype)


def jax_grid(c, channel, p, batch, metric):
    """For square QAM only: it factors the likelihood into I and Q, as our grid kernel does."""
    side, half = round(len(c) ** 0.5), c.labels.shape[1] // 2
    axis_classes = np.hstack([c.labels[:side, half:], 1 - c.labels[:side, half:]]).astype(float)

    def scores(p, scale, y, indices, points, classes, variance):
        l = [-((y[:, [d]] - scale * points[:side, 1]) ** 2) / (2 * variance) for d in (0, 1)]
        e, joint, cells = jnp.exp(jnp.stack(l)), p.reshape(side, side), divmod(indices, side)
        rows = e[0] * (e[1] @ joint.T)
        total = jnp.log(rows.sum(1))
        if metric == "mi":
            own = sum(jnp.take_along_axis(l[d], cells[d][:, None], 1)[:, 0] for d in (0, 1))
            return jnp.log(p)[indices] + own - total
        masses = rows @ axis_classes, (e[1] * (e[0] @ joint)) @ axis_classes
        own = [jnp.asarray(axis_classes)[cell] for cell in cells]
        return sum(map(_log_own_classes, masses, own)) - 2 * half * total

    return _jitted(scores, c, channel, p, batch, np.float64)


def torch_dense(c, channel, p, batch, metric):
    arrays, variance = _inputs(c, channel, p, batch, np.float64)
    p, points, classes, share, noise = map(torch.tensor, arrays)
    indices = torch.tensor(batch.indices)
    own = classes[indices] > 0
    p.requires_grad_()

    def function():
        x = points * (p @ points.square().sum(1)).rsqrt()
        y = x[indices] + variance**0.5 * noise
        a = torch.addmm(p.log() - x.square().sum(1) / (2 * variance), y, x.T / variance)
        if metric == "mi":
            g = -torch.nn.functional.cross_entropy(a, indices, reduction="none")
        else:
            g = torch.where(own, a.softmax(1) @ classes, 1).log().sum(1)
        value = (-p @ p.log() + (p[indices] * share) @ g) / np.log(2)
        return value.detach(), torch.autograd.grad(value, p)[0]

    return function
