"""Test 3, of the way from the symbols to x, and from x to the demapper.

x must be a function of the sent symbol, in its values and in the graph. p may only scale it, or
shift it so as to keep its mean. And each score must depend on its own sample of x.
"""

from collections.abc import Iterator

import numpy as np

from pcs_core.arrays import LN2, Array
from pcs_oracle._autodiff.graph import as_real
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.step import STILL, Step, norm

SAME_POINT = 0.02  # relative to the peak; half precision leaves equal samples so far apart
EXACTLY_STILL = 1e-3  # the limit for a product that vanishes in any batch, and not only on average

DRAW_IN_THE_GRAPH = Finding(
    "A gradient reaches the parameters of p through the draw of the symbols.",
    mistake="straight_through",
)
DRAW_MAY_BE_IN_THE_GRAPH = Finding(
    "In the graph, p does more to x than to scale and centre it, as it does in a "
    "straight-through draw. Detach the draw. If the points are meant to depend on p, "
    "check the step with p detached in the mapper.",
    unjudged="transmitter",
)


def points_of(step: Step, x: Array) -> Array | None:
    """Return the sent points (S, D), 0 for an absent symbol; None if its samples differ."""
    points = np.column_stack([step.mean_of_each_symbol(axis) for axis in x.T])
    spread = np.abs(x - points.take(step.symbol, axis=0)).max()
    return points if spread <= SAME_POINT * np.abs(x).max() else None


def judge_indices(step: Step) -> Iterator[Finding]:
    """If one-hot rows carry a gradient from the demapper back to p, the draw is in the graph."""
    in_indices = step.through_output[1]["indices"]
    if in_indices is not None and step.vjp(indices=in_indices)[step.moves_p].any():
        yield DRAW_IN_THE_GRAPH


def judge_words(step: Step, x: Array, scores: Array) -> Iterator[Finding]:
    """Wide words do not repeat, so any x is a function of them. Ask for other evidence of that."""
    if step.knows_p or step.labels is None or step.counts.max() > 1:
        return
    bits = step.labels[step.sent] - step.labels[step.sent].mean(axis=0)
    is_correlated = norm(bits.T @ x) > 1.2 * norm(step.rng.permutation(bits).T @ x)
    beats_guessing = -scores.mean() < 0.95 * bits.shape[1] * LN2
    if not (is_correlated or beats_guessing):
        yield Finding(
            "Nothing shows that x was made from these indices. Pass the words that the mapper was "
            "given, from a step after a little training.",
            unjudged="transmitter",
        )


def judge_channel(step: Step) -> Iterator[Finding]:
    """Send a gradient back from half of the scores. It must reach their samples, and only those."""
    in_parameters, in_tensors = step.through_output
    if not step.moves_x.any() and in_tensors["x"] is None:
        if step.trains_p:
            yield Finding("x has no gradient, so the channel is taken to have no memory.")
        return
    in_x = 0 * step.graph.values["x"] if in_tensors["x"] is None else in_tensors["x"]
    in_x = step.layouts["x"].rows(in_x)
    is_chosen = step.half_signs[:, 0] != 0
    own, others = norm(in_x.compress(is_chosen, axis=0)), norm(in_x.compress(~is_chosen, axis=0))

    if not in_parameters[step.moves_x].any() and step.moves_x.any():
        yield Finding(
            "No gradient passes from demapped to the parameters of x. If the transmitter is meant "
            "to learn from this loss, look for a detach, a rounding, or a channel in NumPy.",
            unjudged="transmitter",
        )
    elif step.moves_x.any() and not (in_x.any(axis=0) | ~step.rows_of("x").any(axis=0)).all():
        yield Finding(
            "The graph shows no way from x to demapped, for some coordinates or for all. Pass the "
            "very tensor that went into the channel, from a step without torch.compile, "
            "tf.function or scan around both. If this is it, look for a detach after it.",
            unjudged="transmitter",
        )
    # BatchNorm in the demapper leaves some 1 / sqrt(N) on the other samples.
    elif step.trains_p and others > (STILL + 4 / np.sqrt(step.samples)) * own:
        yield Finding(
            f"A score depends on other samples of x, {others / own:.2g} times as much as on its "
            "own. With such memory it needs their symbols' weights too, and the estimators that "
            "are known here hold only without. Check the step on a memoryless channel.",
            unjudged="sampling_term",
        )


def judge_detached_points(step: Step, points: Array) -> Iterator[Finding]:
    """A parameter that holds the points, but for a scale and a shift, must move x."""
    first_row, present = points[: step.size], step.present[: step.size]
    sent = first_row[present] - first_row[present].mean(axis=0)
    for values, entries in zip(step.graph.parameters, step.tensors, strict=True):
        if as_real(values).size != first_row.size or sent.size < 4 or step.moves_x[entries].any():
            continue
        held = as_real(values).reshape(first_row.shape)[present]
        held = held - held.mean(axis=0)
        if np.vdot(held, sent) > (1 - 1e-5) * norm(held) * norm(sent):
            yield Finding(
                "A parameter holds the points, but x does not depend on it in the graph. Look for "
                "a detach, and pass x attached.",
                unjudged="transmitter",
            )
            return


def judge_dependence_on_p(step: Step, x: Array, points: Array) -> Iterator[Finding]:
    """Multiply x by cotangents under which a right transmitter has no gradient in p."""
    if not (step.moves_p & step.moves_x).any():
        return
    scale = np.sqrt(np.mean(x**2))

    def vanishes(limit: float, **cotangents: Array) -> bool:
        """Some tensor of p's must be still. Others may be shared with a network for the points."""
        product = step.vjp(**cotangents)
        typical = scale * norm(cotangents["x"]) * step.typical_through_p

        def is_below(bound: Array) -> bool:
            own = [it for it in step.tensors if step.moves_p[it].any()]
            return any(norm((product * step.moves_p)[it]) <= norm(bound[it]) for it in own)

        if is_below(limit * typical):
            return True
        rounding = np.abs(step.rounding_of(product, **cotangents)) * step.moves_p
        return is_below((limit + 3 * step.rounding) * typical + 10 * rounding)

    if not any(vanishes(EXACTLY_STILL, x=_within_symbols(step, x.shape[1])) for _ in range(2)):
        yield DRAW_IN_THE_GRAPH
        return

    # A shift of all points: alone, or with the mean that it keeps.
    direction = step.random_signs(x.shape[1])
    shift = np.outer(step.p / np.maximum(step.counts, 1), direction)
    shifted = _without_scale(step, points, shift).take(step.symbol, axis=0)
    gain = np.sqrt(step.samples / step.size)  # a shift adds up over the samples, as noise does not
    absent = 5 * norm(step.p[~step.present]) / norm(step.p)
    shift_is_right = vanishes(STILL * gain, x=shifted) or vanishes(
        (STILL + absent) * gain, x=shift.take(step.symbol, axis=0), p=points @ direction
    )

    # Any other movement of the points.
    movement = _without_scale(step, points, step.rng.standard_normal(points.shape), or_shift=True)
    if not shift_is_right or not vanishes(EXACTLY_STILL, x=movement.take(step.symbol, axis=0)):
        yield DRAW_MAY_BE_IN_THE_GRAPH


def _within_symbols(step: Step, dimensions: int) -> Array:
    """Return (N, D) signs that cancel in pairs among the samples of each symbol."""
    order = np.argsort(step.symbol.astype(np.min_scalar_type(len(step.p))), kind="stable")
    first, second = order[:-1:2], order[1::2]
    is_pair = step.symbol[first] == step.symbol[second]
    signs = np.zeros((step.samples, dimensions), dtype=np.float32)
    signs[first] = step.random_signs(len(first), dimensions) * is_pair[:, None]
    signs[second] = -signs[first]
    return signs


def _without_scale(step: Step, points: Array, v: Array, *, or_shift: bool = False) -> Array:
    """Return v (S, D) less its part along a scale, or also a shift, of each axis in each row."""
    shape = (*step.rows.shape, -1)
    counts, points, v = step.counts.reshape(shape), points.reshape(shape), v.reshape(shape)

    def without(array: Array, direction: Array) -> Array:
        length = (counts * direction**2).sum(axis=1, keepdims=True)
        overlap = (counts * direction * array).sum(axis=1, keepdims=True)
        return array - direction * overlap / np.where(length > 0, length, np.inf)

    if or_shift:
        v, points = without(v, np.ones_like(v)), without(points, np.ones_like(v))
    return without(v, points).reshape(len(step.p), -1)
