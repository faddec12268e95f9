"""What a step that passes has not shown: each fault with which it would fit as well."""

from collections.abc import Iterator

import numpy as np

from pcs_oracle._common.estimators import SCORE_FUNCTION, on_absent_symbols, sampler_doubts
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.scores import LOGITS, BitScoring
from pcs_oracle._common.squashing import MAY_BE_SQUASHED, is_squashed
from pcs_oracle._common.unjudged import in_order, too_small
from pcs_oracle._step.channel_terms import demapper_uses_points
from pcs_oracle._step.forms import Form
from pcs_oracle._step.prior import holds_prior


def doubts(fitting: list[Form]) -> Iterator[Finding]:
    """fitting holds every form that fits the step. The first is a right one."""
    form = fitting[0]
    rivals = [
        it for it in fitting if len(it.faults) == 1 and it.fits_anything <= form.fits_anything
    ]
    faults = dict.fromkeys(it.faults[0] for it in rivals)
    yield from (
        Finding([it.why_unjudged], unjudged=(it.doubt,)) for it in faults if it.why_unjudged
    )
    words = {it.doubt for it in faults if not it.why_unjudged}
    if form.step.is_uniform:  # the term is then 0 by nature
        words.discard("entropy_term")
    if form.loss.scoring.holds == LOGITS and is_squashed(form.step.demapped) is None:
        yield MAY_BE_SQUASHED
    if _is_blind_to_the_channel(form):
        words.add("gradient")
    if _may_lack_its_prior(fitting):
        yield from _on_the_prior(form)
    if form.fits_anything:
        line = (
            "Not judged: the gradient in p. With so few points, some baseline or factor explains "
            "any gradient. Check a step without those, or with more points."
        )
        yield Finding([line], unjudged=("gradient", "sampling_term", *in_order(words)))
    elif words := words - {""}:
        yield Finding(too_small(words, form.step.precision), unjudged=tuple(words))
    yield from _on_the_sampler(fitting)
    if form.in_p is not None:
        mean_score = form.loss.scoring.scores.value.mean()
        yield from on_absent_symbols(form.loss.estimator, form.in_p.baseline, mean_score)


def _is_blind_to_the_channel(form: Form) -> bool:
    """Whether a points' gradient of 0 would fit, or a channel that is cut from the graph."""
    if not form.step.gradients.get("x_gradient", np.ones(1)).any():
        return True
    right = form.transmitter.in_points
    is_nothing = np.abs(right.value) <= form.step.rounding * (right.size + form.step.rounding)
    return form.in_points is not None and bool(is_nothing.all())


def _may_lack_its_prior(fitting: list[Form]) -> bool:
    """A demapper that uses the points is likely to use p too. A network seldom does."""
    step = fitting[0].step
    with_prior = {it.has_prior for it in fitting if it.in_p and it.cost <= fitting[0].cost}
    if False not in with_prior or holds_prior(step) is not None:
        return False
    return True in with_prior or demapper_uses_points(step)


def _on_the_prior(form: Form) -> Iterator[Finding]:
    cure = "Pass y too, from a step whose p is not uniform and whose symbols are often mistaken."
    if isinstance(form.loss.scoring, BitScoring):
        cure = "If it has logits of the symbols, pass those as demapped, with labels."
    line = (
        "Not judged: the prior term. The step fits without one, and does not show whether the "
        f"demapper uses p. {cure}"
    )
    yield Finding([line], unjudged=("prior_term",))


def _on_the_sampler(fitting: list[Form]) -> Iterator[Finding]:
    step, estimator = fitting[0].step, fitting[0].loss.estimator
    names = {it.loss.estimator.name for it in fitting if it.cost == fitting[0].cost}
    if step.composition_is_p and step.trains_p:
        yield Finding(["The batch has the composition p, so no other composition is judged."])
    yield from sampler_doubts(estimator, may_be_score_function=SCORE_FUNCTION in names)
