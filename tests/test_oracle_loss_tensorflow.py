"""check_loss on steps in TensorFlow, with Keras 3. They are slow, since the import is."""

import numpy as np
import pytest

import pcs_oracle
import pcs_ref as pr

pytestmark = pytest.mark.slow
N = 2048


@pytest.fixture(scope="module")
def tf():
    return pytest.importorskip("tensorflow")


def step(tf, detached="", *, persistent=True, is_complex=False, softmax=False):
    """The table of points is looked up, so that its gradient is an IndexedSlices."""
    keras = tf.keras
    keras.utils.set_random_seed(0)
    logits = keras.Variable(np.linspace(-1, 1, 8), dtype="float32")
    table = keras.layers.Embedding(
        8, 2, embeddings_initializer=keras.initializers.RandomNormal(0, 1)
    )
    demapper = keras.layers.Dense(8, activation="softmax" if softmax else None)

    def named(name, tensor):
        return tf.stop_gradient(tensor) if name == detached else tensor

    with tf.GradientTape(persistent=persistent) as tape:
        p = tf.nn.softmax(logits)
        indices = tf.random.categorical(tf.math.log(p)[None], N)[0]
        power = tf.reduce_sum(p[:, None] * table(tf.range(8)) ** 2)
        x = table(indices) / tf.sqrt(named("power", power))
        x = tf.complex(x[:, 0], x[:, 1]) if is_complex else x
        real = tf.stack([tf.math.real(x), tf.math.imag(x)], 1) if is_complex else x
        y = named("channel", real) + 0.05**0.5 * tf.random.normal(real.shape)
        out = demapper(y / 2)
        costs = keras.losses.sparse_categorical_crossentropy(indices, out, from_logits=not softmax)
        weights = named("weights", tf.gather(p / tf.stop_gradient(p), indices))
        loss = tf.reduce_mean(weights * costs) + tf.reduce_sum(p * tf.math.log(p))
    variables = [logits, *table.trainable_variables, *demapper.trainable_variables]
    given = {"tape": tape, "indices": indices, "demapped": out, "x": x, "p": p, "y": y}
    return {"loss": loss, "parameters": variables, "channel": pr.AWGN(10), **given}, table, demapper


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_right_step_passes_and_its_tape_still_serves(tf, is_complex):
    given, table, demapper = step(tf, is_complex=is_complex)
    before = given["tape"].gradient(given["loss"], given["parameters"])
    assert isinstance(before[1], tf.IndexedSlices)
    for parameters in (given["parameters"], [given["parameters"][0], table, demapper]):
        report = pcs_oracle.check_loss(**given | {"parameters": parameters})
        assert report.text.startswith("PASSED: the step trains p, the points and the"), report
    assert np.array_equal(given["tape"].gradient(given["loss"], given["parameters"])[0], before[0])


@pytest.mark.parametrize(
    ("detached", "mistakes"),
    [
        ("weights", ["missing_sampling_term"]),
        ("power", ["missing_normalization_term"]),
        ("channel", []),
    ],
)
def test_a_wrong_step_does_not_pass(tf, detached, mistakes):
    report = pcs_oracle.check_loss(**step(tf, detached)[0])
    assert not report.passed and report.mistakes == mistakes, report


@pytest.mark.parametrize(
    ("settings", "changes", "text"),
    [
        ({"persistent": False}, {}, r"GradientTape\(persistent=True\)"),
        ({"softmax": True}, {}, "pass the logits"),
        ({}, {"tape": None}, "pass tape too"),
        ({}, {"tape": "tape"}, "tape is 'tape'"),
        ({}, {"loss": 1.0}, "loss is a float"),
        ({}, {"parameters": ["logits"]}, "parameters holds 'logits'"),
    ],
    ids=range(6),
)
def test_bad_input_names_the_cure(tf, settings, changes, text):
    with pytest.raises(ValueError, match=text):
        pcs_oracle.check_loss(**step(tf, **settings)[0] | changes)


def test_a_call_inside_a_traced_function_is_refused(tf):
    variable = tf.Variable([0.0, 1.0])

    @tf.function
    def traced():
        with tf.GradientTape(persistent=True) as tape:
            out = variable * tf.ones((8, 1))
            loss = tf.reduce_sum(out)
        pcs_oracle.check_loss(loss, [variable], tape=tape, indices=[0] * 8, demapped=out)

    with pytest.raises(ValueError, match=r"outside jax\.jit, jax\.grad or tf\.function"):
        traced()
