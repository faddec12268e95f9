"""`check_loss`: run the tests of a step in turn, and put their findings into a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core import validation as check
from pcs_core.arrays import Array
from pcs_core.link import CONSTRAINTS
from pcs_oracle._autodiff import graph_of
from pcs_oracle._loss import constants, transmitter
from pcs_oracle._loss.draws import completed, judge_draws
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.gradient import NO_FORM_FITS, STORED_DOES_NOT_FIT, judge_gradient
from pcs_oracle._loss.power import Power, judge_power
from pcs_oracle._loss.reception import Reception
from pcs_oracle._loss.step import Step, ratio
from pcs_oracle._loss.weights import (
    Fit,
    judge_demapper,
    judge_sign,
    limit_of_misfit,
    measure_weights,
)
from pcs_oracle._mistakes import cures
from pcs_oracle._report import Report, listed, wrapped


def check_loss(
    loss: Any,
    parameters: Any,
    *,
    indices: Any = None,
    demapped: Any = None,
    x: Any = None,
    p: Any = None,
    labels: Any = None,
    y: Any = None,
    channel: Any = None,
    constraint: str | None = None,
    use_grad: bool = False,
    tape: Any = None,
) -> Report:
    """Judge one training step by its own graph, as PASSED, FAILED or INCONCLUSIVE.

    In PyTorch, call it before backward(). In TensorFlow, pass the persistent `tape`. In JAX, `loss`
    is the function that returns the loss and a dict of indices, demapped, x, p and y.

    loss         what the loop differentiates; several entries stand for their sum
    parameters   what is trained: an optimiser of PyTorch, a model, or its tensors
    indices      the sent symbols: integers, one-hot rows or rows of bits
    demapped     the very tensor that the loss was computed from: logits, log-probabilities or
                 probabilities, of the symbols or of the bits
    x            the samples that went into the channel, to judge the transmitter
    p            (M,); or (G, M), for G equal and contiguous parts of the samples. None is uniform
    labels       (M, K) bits or a Constellation, for the BMI
    y, channel   to judge the noise. The SNR is relative to the power that x has
    constraint   "average" (or the channel's), "peak" or "none". Any constant power is right
    use_grad     judge PyTorch's .grad, after backward(retain_graph=True) and whatever is added by
                 hand
    """
    constraint = _checked_constraint(channel, constraint)
    use_grad = check.choice("use_grad", use_grad, (False, True))
    tensors = {"indices": indices, "demapped": demapped, "x": x, "p": p, "y": y}
    graph = graph_of(loss, parameters, tape, tensors)
    with graph.leaving_no_trace(), np.errstate(under="ignore"):
        return _judge(Step(graph, labels), channel, constraint, use_grad=use_grad)


def _checked_constraint(channel: Any, constraint: str | None) -> str:
    """Check the channel, and return the constraint, whose default is the channel's."""
    if channel is not None and (isinstance(channel, type) or not _is_channel(channel)):
        raise ValueError(
            f"channel is {channel!r:.40}; pass one such as pcs_ref.AWGN(snr_db), or an object with "
            "moments(x). For any other channel, leave it out"
        )
    if constraint is None:
        constraint = getattr(channel, "constraint", "average")
    return str(check.choice("constraint", constraint, CONSTRAINTS))


def _is_channel(channel: Any) -> bool:
    return hasattr(channel, "moments") or hasattr(channel, "log_likelihood")


def _judge(step: Step, channel: Any, constraint: str, *, use_grad: bool) -> Report:
    _refuse_bad_input(step, channel)
    by_hand = _added_by_hand(step) if use_grad else np.zeros(step.entries)
    on_sums = list(constants.judge_sum_of_p(step))

    # Test 1: the weights, and the draws that they suit.
    fit = measure_weights(step)
    if isinstance(fit, Finding):
        return _report(step, [fit, *on_sums])
    weights = completed(step, fit.sign * fit.weights, limit_of_misfit(step))
    on_weights = [*judge_sign(step, fit), *judge_draws(step, weights)]
    on_demapper = [*constants.judge_sum_of_posteriors(step, fit)] or [*judge_demapper(step, fit)]

    # Test 3: what is constant. It comes before test 2, which must know of a draw in the graph.
    on_x, points, power = _judge_transmitter(step, fit, weights.values, constraint)
    on_power = power.findings
    on_parameters = [
        *constants.judge_idle_parameters(step, by_hand),
        *constants.judge_further_term(step, constraint),
    ]
    if constants.P_MAY_BE_TRAINED in on_parameters:  # the power may then follow that p
        on_power = _without_names(on_power)

    # Test 2: the gradient in p.
    on_gradient = []
    others = ~step.moves_p
    if ratio(by_hand[others], step.through_output[0][others]) > limit_of_misfit(step):
        on_gradient = [STORED_DOES_NOT_FIT]
    elif step.trains_p:
        draws = transmitter.DRAW_IN_THE_GRAPH, transmitter.DRAW_MAY_BE_IN_THE_GRAPH
        is_soft = any(it in on_x for it in draws)
        on_gradient = judge_gradient(step, fit, weights.values, by_hand, has_soft_draw=is_soft)
    if on_gradient in ([NO_FORM_FITS], [STORED_DOES_NOT_FIT]):  # these may be no weights at all
        on_weights = _without_names(on_weights)

    on_y: list[Finding] = []
    rate = None
    if channel is None or "y" not in step.layouts or "x" not in step.layouts:
        on_y = [_not_given(step, channel)]
    elif points is not None and power.of_rows is not None:
        on_y, rate = _judge_reception(step, fit, weights.values, channel, points, power.of_rows)

    findings = on_power + on_weights + on_demapper + on_sums + on_gradient + on_x + on_parameters
    return _report(step, findings + on_y, fit.reading.metric, rate)


def _without_names(findings: list[Finding]) -> list[Finding]:
    """Keep what was measured, but name no mistake, since a rival could not be ruled out."""
    return [Finding(it.text, unjudged="value") if it.mistake else it for it in findings]


def _refuse_bad_input(step: Step, channel: Any) -> None:
    """Refuse what only the graph, or the arguments together, show to be bad input."""
    if not (step.bypass.any() or step.through_output[0].any() or not step.in_output.any()):
        raise ValueError(
            "the loss uses none of parameters; pass this loop's optimiser, or the tensors that it "
            "trains"
        )
    # The logit of a symbol whose p is 0 may be -inf.
    is_of_symbols = step.output.shape[1] == step.size
    if step.output.max() == np.inf or (not is_of_symbols and step.output.min() == -np.inf):
        raise ValueError("demapped holds an infinity; pass finite logits")
    if channel is not None and {"x", "y"} <= step.layouts.keys():
        sent, received = (step.rows_of(name).shape[1] for name in ("x", "y"))
        if sent != received:
            raise ValueError(
                f"y has {received} real numbers a sample, and x has {sent}; pass what the channel "
                "made of x, or leave out y and channel"
            )


def _added_by_hand(step: Step) -> Array:
    """Return what the parameters' .grad holds beyond the gradient of the loss."""
    return step.as_vector(step.graph.stored_gradients()) - step.backward({"loss": 1.0}, [])[0]


def _judge_transmitter(
    step: Step, fit: Fit, weights: Array, constraint: str
) -> tuple[list[Finding], Array | None, Power]:
    """Return the findings on the way from the symbols to the demapper, the points and the power."""
    findings, no_power = list(transmitter.judge_indices(step)), Power([], None)
    if "x" not in step.layouts:
        return findings, None, no_power
    findings += transmitter.judge_channel(step)

    x = step.rows_of("x").astype(float)
    points = transmitter.points_of(step, x)
    if points is None or not x.any():
        text = (
            "x is not one point for each symbol. Pass it before any noise is added, also in "
            "place, and pass the indices that the mapper was given, from a hard draw."
        )
        return [*findings, Finding(text, unjudged="transmitter")], None, no_power

    on_points = [
        *transmitter.judge_words(step, x, fit.scores),
        *transmitter.judge_detached_points(step, points),
        *transmitter.judge_dependence_on_p(step, x, points),
    ]
    if on_points:  # the products with x then mean something else than the power's gradient
        return [*findings, *on_points], points, no_power
    return findings, points, judge_power(step, points, weights, constraint)


def _judge_reception(
    step: Step, fit: Fit, weights: Array, channel: Any, points: Array, powers: Array
) -> tuple[list[Finding], float | None]:
    """Return the findings on y, and the exact rate where it is known."""
    if not hasattr(channel, "moments"):
        text = "The noise can be judged only if channel has moments(x). Add it, or leave it out."
        return [Finding(text, unjudged="transmitter")], None
    if isinstance(channel, pr.Fiber) and len(step.rows) > 1:
        text = "The fibre's noise can be judged only in a step with one p. Check such a step."
        return [Finding(text, unjudged="transmitter")], None

    reception = Reception(step, channel, points, powers)
    on_noise = reception.judge_noise()
    if on_noise.mistake:
        return [on_noise], None
    findings = [on_noise, *reception.judge_noise_term()]
    if not reception.has_known_rate:
        return findings, None
    rate = reception.exact_rate(fit.reading.metric)
    findings.append(Finding(f"The exact rate is {rate:.6f} bit."))
    return [*findings, reception.judge_demapper(fit, weights)], rate


def _not_given(step: Step, channel: Any) -> Finding:
    if "x" not in step.layouts:
        return Finding("Without x, the transmitter, the channel and the noise are not judged.")
    missing = [] if "y" in step.layouts else ["y"]
    if channel is None:
        missing.append("channel")
    return Finding(f"Without {listed(missing)}, the noise is not judged.")


def _what_is_trained(step: Step) -> Iterator[str]:
    if step.trains_p:
        yield "p"
    if step.trains_points:
        yield "the points"
    if step.trains_demapper:
        yield "the demapper" if "x" in step.layouts else "the layers before demapped"


def _report(
    step: Step, findings: list[Finding], metric: str = "", rate: float | None = None
) -> Report:
    """Write the verdict, the mistakes with their cures, what is open, and what only informs."""
    findings = list(dict.fromkeys(findings))
    mistakes = list(dict.fromkeys(it.mistake for it in findings if it.mistake))
    unjudged = list(dict.fromkeys(it.unjudged for it in findings if it.unjudged))
    notes = [it.text for it in findings if not (it.mistake or it.unjudged)]
    if not step.knows_p:
        notes.append("Without p, the symbols' probabilities are taken as fixed.")

    if mistakes:
        heading = "FAILED: the step is wrong."
    elif unjudged:
        heading = "INCONCLUSIVE: the step could be shown neither right nor wrong."
    else:
        trained = listed(list(_what_is_trained(step)))
        heading = f"PASSED: the step trains {trained} on the {metric.upper()}."
    lines = wrapped(
        heading,
        *(it.text for it in findings if it.mistake),
        *cures(mistakes),
        *(it.text for it in findings if it.unjudged),
        " ".join(notes),
    )
    return Report(
        not (mistakes or unjudged), mistakes, "\n".join(lines), rate=rate, unjudged=unjudged
    )
