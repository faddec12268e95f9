"""check_loss on steps in JAX."""

import pytest
from support import said

import pcs_oracle
import pcs_ref as pr

jax = pytest.importorskip("jax")
jnp, stop = jax.numpy, jax.lax.stop_gradient
C, N = pr.qam(16), 2048
KEYS = jax.random.split(jax.random.key(0), 4)
PARAMETERS = {
    "logits": 0.6 * jax.random.normal(KEYS[0], (16,), jnp.float32),
    "points": jnp.asarray(C.points, jnp.complex64),
    "demapper": [0.3 * jax.random.normal(KEYS[1], (2, 4), jnp.float32)],
}


def same(it):
    return it


def make_step(*, weights=same, power=same, channel=same, demapper=same, link=same, sign=1):
    """Each keyword wraps an array or a function of the step."""

    def transmit_and_demap(parameters, p, indices):
        points = parameters["points"]
        x = (points / jnp.sqrt(power(p @ jnp.abs(points) ** 2)))[indices]
        y = channel(x) + 0.1**0.5 * jax.random.normal(KEYS[3], x.shape, x.dtype)
        demap = demapper(lambda layer, y: jnp.stack([y.real, y.imag], 1) @ layer)
        return x, y, demap(parameters["demapper"][0], y)

    def step(parameters):
        p = jax.nn.softmax(parameters["logits"])
        indices = jax.random.categorical(KEYS[2], parameters["logits"], shape=(N,))
        x, y, llrs = link(transmit_and_demap)(parameters, p, indices)
        scores = jax.nn.log_sigmoid((1 - 2 * jnp.asarray(C.labels)[indices]) * llrs).sum(1)
        loss = p @ jnp.log(p) - jnp.mean(weights(p / stop(p))[indices] * scores)
        return sign * loss, {"p": p, "indices": indices, "x": x, "y": y, "demapped": llrs, "n": N}

    return step


def judged(step, **settings):
    return pcs_oracle.check_loss(step, PARAMETERS, labels=C, **settings)


def in_a_scan(function):
    def scanned(*arguments):
        stacked = jax.lax.scan(lambda *_: (None, function(*arguments)), None, length=1)[1]
        return jax.tree.map(lambda it: it[0], stacked)

    return scanned


@pytest.mark.parametrize(
    "step",
    [
        make_step(),
        jax.jit(make_step()),
        jax.checkpoint(make_step()),
        make_step(demapper=jax.checkpoint),
        make_step(link=jax.checkpoint),
        make_step(demapper=in_a_scan),
    ],
    ids=["plain", "jitted", "checkpointed", "its demapper", "its link", "demapper in a scan"],
)
def test_a_right_step_passes(step):
    report = judged(step, channel=pr.AWGN(10))
    assert report.text.startswith("PASSED: the step trains p, the points and the demapper"), report
    p = jax.nn.softmax(PARAMETERS["logits"])
    assert report.rate == pytest.approx(pr.exact_rate(C, pr.AWGN(10), p, metric="bmi").value, 1e-5)


@pytest.mark.parametrize(
    ("changes", "mistakes"),
    [
        ({"weights": stop}, ["missing_sampling_term"]),
        ({"power": stop}, ["missing_normalization_term"]),
        ({"channel": stop}, []),
        ({"channel": lambda x: x + 0.3 * jnp.roll(x, 1)}, []),
        ({"sign": -1}, []),
    ],
    ids=["weights", "power", "cut", "memory", "sign"],
)
def test_a_wrong_step_does_not_pass(changes, mistakes):
    report = judged(jax.jit(make_step(**changes)))
    assert not report.passed and report.mistakes == mistakes, report


def test_arrays_that_are_made_inside_a_scan_get_the_cure():
    report = judged(make_step(link=in_a_scan))
    assert not report.passed and not report.mistakes and "scan" in said(report)
    with pytest.raises(ValueError, match=r"inside jax\.lax\.scan"):
        judged(in_a_scan(make_step()))


@pytest.mark.parametrize(
    ("step", "settings", "text"),
    [
        (lambda it: make_step()(it)[0], {}, "must return the loss and a dict"),
        (lambda it: (make_step()(it)[0], {"p": it["logits"]}), {}, "indices is missing"),
        (lambda it: float(it["logits"][0]), {}, "cannot be traced"),
        (make_step(), {"p": [0.5, 0.5]}, "p is given beside a function"),
        (make_step(), {"use_grad": True}, "only PyTorch stores gradients"),
    ],
    ids=range(5),
)
def test_bad_input_names_the_cure(step, settings, text):
    with pytest.raises(ValueError, match=text):
        judged(step, **settings)
