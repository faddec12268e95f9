"""Both cures in JAX, for AWGN under the average power constraint. Run it to check them."""

from functools import partial

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


def scores(p, points, labels, indices, noise, snr_db, metric):
    """ln of the posterior of each sent symbol (mi), or summed over its bits (bmi)."""
    variance = 10 ** (-snr_db / 10) / points.shape[1]
    x = points / jnp.sqrt(p @ (points**2).sum(1))
    y = x[indices] + variance**0.5 * noise
    log_q = jax.nn.log_softmax(jnp.log(p) - ((y[:, None] - x) ** 2).sum(2) / (2 * variance))
    if metric == "mi":
        return log_q[jnp.arange(len(indices)), indices]
    agrees = labels[indices, None] == labels  # (N, M, K)
    return jax.nn.logsumexp(jnp.where(agrees, log_q[..., None], -jnp.inf), 1).sum(1)


def weighted_rate(p, g, indices):
    """The importance-weighted rate. Autodiff of it is right as it stands."""
    q = jnp.zeros_like(p).at[indices].add(1) / len(indices)
    return (-p @ jnp.log(p) + (p[indices] / q[indices] * g).mean()) / jnp.log(2)


def aref_rate(p, g, indices):
    """Gradient addition: the last term is 0, but its gradient is each symbol's mean score."""
    counts = jnp.maximum(jnp.zeros_like(p).at[indices].add(1), 1)
    mean_score = jax.lax.stop_gradient(jnp.zeros_like(p).at[indices].add(g) / counts)
    added = (p - jax.lax.stop_gradient(p)) @ mean_score
    return (-p @ jnp.log(p) + g.mean() + added) / jnp.log(2)


@partial(jax.jit, static_argnums=(6, 7, 8, 9))
@jax.value_and_grad
def value_and_gradient(
    theta, points, noise, labels, indices, snr_db, metric, rate, parameter, renormalize
):
    q = jnp.zeros_like(theta).at[indices].add(1) / len(indices)
    p = {"probabilities": theta, "weights": theta * q, "logits": jnp.exp(theta)}[parameter]
    if renormalize:  # logits need it; weights without it give the paper's (3)
        p = p / p.sum()
    return rate(p, scores(p, points, labels, indices, noise, snr_db, metric), indices)


def answer(case, rate=weighted_rate, parameter="logits", dtype=jnp.float64, renormalize=True):
    """What the oracle asks for: the rate, and its gradient in case.parameters."""
    arrays = (array.astype(dtype) for array in (case.parameters, case.points, case.noise))
    return value_and_gradient(
        *arrays, case.labels, case.indices, case.snr_db, case.metric, rate, parameter, renormalize
    )


if __name__ == "__main__":
    import pcs_oracle

    print(pcs_oracle.check(answer, parameter="logits", metric="bmi"))
