"""One step of a JAX autoencoder. Zeros added to p, the points and x give their gradients."""

import numpy as np
import pytest
from steps import inputs

jax = pytest.importorskip("jax")
jnp, fixed = jax.numpy, jax.lax.stop_gradient


def network(plan, y, key):
    keys, outputs = jax.random.split(key, 3), plan.size if plan.output == "symbols" else plan.bits
    h = y @ jax.random.normal(keys[0], (plan.dimensions, 24), y.dtype)
    h = jax.nn.relu((h - h.mean(0)) / jnp.sqrt(h.var(0) + 1e-5))
    h = h * jax.random.bernoulli(keys[1], 0.9, h.shape) / 0.9
    return plan.gain / 8 * h @ jax.random.normal(keys[2], (24, outputs), y.dtype)


def receive(plan, x, z, points, p, key):
    """y and the noise variance."""
    variance, other = plan.variance, jax.random.normal(key, z.shape, z.dtype)
    if plan.channel == "imdd":
        return (x + 0.15 * z) ** 2 + 0.5 * other, None
    if plan.channel == "fiber":
        energy = (points**2).sum(1)
        variance = variance * jnp.cbrt(1 + 0.4 * (p @ energy**2 / (p @ energy) ** 2 - 2))
        variance = fixed(variance) if plan.bug == "fixed noise" else variance
    if plan.channel in ("phase", "fading"):
        h = jnp.exp(0.1j * other[:, 0]) * (1 + 0.3 * other[:, 1] * (plan.channel == "fading"))
        turned = (x[:, 0] + 1j * x[:, 1]) * h
        x = jnp.stack([turned.real, turned.imag], 1)
    if plan.channel == "memory":
        x = x + 0.3 * jnp.roll(x, 1, 0) * (1 - 0.1 * x**2)
    return x + variance**0.5 * z, variance


def bit_scores(plan, demapped, sent, bits):
    if plan.output == "symbols":
        agrees = bits[sent, None] == bits
        log_q = jnp.where(agrees, jax.nn.log_softmax(demapped)[..., None], -jnp.inf)
        return jax.nn.logsumexp(log_q, 1)
    signs = (2 * bits[sent] - 1) * (1 if plan.output == "bits" else -1)
    return jax.nn.log_sigmoid(signs * demapped)


def forward(plan, parameters, bits, sent, z):
    def packed(real):
        return real[:, ::2] + 1j * real[:, 1::2] if plan.is_complex else real

    def unpacked(it):
        return jnp.stack([it.real, it.imag], 2).reshape(len(it), -1) if plan.is_complex else it

    keys, bug = jax.random.split(jax.random.key(plan.seed)), plan.bug
    p = jax.nn.softmax(parameters["logits"]) + parameters["p"]
    q = (jnp.bincount(sent, length=plan.size) / len(sent)).astype(p.dtype)
    live = fixed(p) if bug in ("no cure", "straight through") else p
    if bug == "stale weights":
        live = live + fixed(jax.nn.softmax(0.8 * jnp.log(p)) - p)
    w = {
        "weights": live[sent] / q[sent],
        "addition": 1 + (live - fixed(p))[sent] / q[sent],
        "score": jnp.exp(jnp.log(live) - fixed(jnp.log(p)))[sent],
        "uniform": plan.size * live[sent],
    }[plan.estimator]

    c = unpacked(parameters["points"])
    c = c - p @ c if plan.centred else c
    energy = (c**2).sum(1)
    power = jnp.mean(w * energy[sent]) if plan.batch_power else p @ energy
    power = {"uniform power": energy.mean(), "batch power": energy[sent].mean()}.get(bug, power)
    power = {"average": power, "peak": energy.max(), "none": 1.0}[plan.constraint]
    points = packed(c / jnp.sqrt((fixed(power) if bug == "fixed scale" else power) / plan.power))
    points = points + parameters["scaled_points"]
    x = points[sent]
    if bug == "straight through":
        hot = jax.nn.one_hot(sent, plan.size, dtype=p.dtype)
        soft = jax.nn.softmax(jnp.log(p) + 3 * hot)
        x = (hot + (soft - fixed(soft))) @ points
    x, points = x + parameters["x"], unpacked(points)

    into_channel = fixed(unpacked(x)) if bug == "cut channel" else unpacked(x)
    y, variance = receive(plan, into_channel, z, points, p, keys[0])
    seen = unpacked(x) if bug == "sees x" else y
    if plan.demapper == "gaussian":
        demapped = (seen @ points.T - (points**2).sum(1) / 2) / variance
    else:
        demapped = network(plan, seen, keys[1])
    prior = fixed(p) if bug == "fixed prior" else p
    if plan.prior and plan.output == "symbols":
        demapped = demapped + jnp.log(prior)
    elif plan.prior:
        odds = jnp.log(prior @ bits / (prior @ (1 - bits)))
        demapped = demapped + odds * (1 if plan.output == "bits" else -1)

    if plan.metric == "mi":
        g = demapped[jnp.arange(len(sent)), sent] - jax.nn.logsumexp(demapped, 1)
    else:
        g = bit_scores(plan, demapped, sent, bits)
        g = g.mean(1) if plan.plain_loss or bug == "mean over bits" else g.sum(1)
    entropy = -jnp.mean(w * jnp.log(p[sent])) if plan.sampled_entropy else -p @ jnp.log(p)
    entropy = {
        "no entropy": fixed(entropy),
        "entropy twice": 2 * entropy - fixed(entropy),
        "mixed units": entropy * np.log(2).item(),
    }.get(bug, entropy)
    others = (g.sum() - g) / (len(g) - 1)
    baseline = {"none": 0.0, "constant": 0.6, "mean": g.mean(), "others": others}[plan.baseline]
    rate = jnp.mean(w * g - (w - fixed(w)) * fixed(baseline)) + (0 if plan.plain_loss else entropy)
    return plan.unit * rate, {"p": p, "x": x, "y": packed(y), "demapped": demapped}


def step(plan):
    """The arrays for check_step."""
    with jax.enable_x64(plan.dtype == "float64"):
        logits, c, bits, sent, z = inputs(plan)
        c = c[:, ::2] + 1j * c[:, 1::2] if plan.is_complex else c
        parameters = {"logits": logits, "points": c}
        parameters |= {"p": 0 * logits, "scaled_points": 0 * c, "x": 0 * c[sent]}
        differentiate = jax.value_and_grad(lambda *them: forward(plan, *them), has_aux=True)
        (loss, arrays), gradients = jax.jit(differentiate)(parameters, 1.0 * bits, sent, z)
        arrays |= {"points": jnp.asarray(c), "labels": bits, "indices": sent, "loss": loss}
    names = ["x"] + [plan.in_p] * bool(plan.in_p) + ["points"] * plan.in_points
    names += ["scaled_points"] if plan.demapper == "gaussian" else []
    if not plan.gives_y:
        del arrays["y"]
    return arrays | {f"{name}_gradient": gradients[name] for name in names}
