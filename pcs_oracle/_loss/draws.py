"""Test 1, continued: the weights suit the draws.

Weights w are unbiased for draws from p / w, whatever the estimator is called. That covers weights
of 1, M p, p / q for the batch's own q or for a nominal one, and self-normalised weights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from pcs_core.arrays import Array, log
from pcs_core.distributions import contradicts
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.step import Step

CHANCE = 1e-7  # that one of the three tests of the counts rejects right draws
DECISIVE = np.log(1e3)  # a log-likelihood ratio that the wrong source reaches once in 1000 times
NEGLIGIBLE = 0.02  # an L1 distance between two distributions that is not worth a verdict


class Weights(NamedTuple):
    """values: (S,), positive. A symbol that showed none has that which the others suggest.

    are_equal: whether all symbols have the same weight.
    follow_p: whether they are a power of p, as 1 and M p are.
    follow_counts: whether they are p / q for the composition q of this very batch.
    """

    values: Array
    is_measured: Array
    are_equal: bool
    follow_p: bool
    follow_counts: bool


def completed(step: Step, measured: Array, limit: float) -> Weights:
    """Fill in the weights that are NaN, by the rule that the others keep to within the limit."""
    known = np.isfinite(measured) & (step.p > 0)
    log_w = np.log(measured[known])
    log_p = np.log(np.where(step.p > 0, step.p, 1))

    centred = log_p - log_p[known].mean()
    are_equal = bool(np.ptp(log_w) <= 2 * limit)
    exponent = 0.0 if are_equal else np.linalg.lstsq(centred[known, None], log_w - log_w.mean())[0]
    by_p = log_w.mean() + exponent * centred

    by_counts = log_p + np.log(step.share / np.maximum(step.counts, 1))
    by_counts += (log_w - by_counts[known]).mean()

    follow_p, follow_counts = (np.ptp(log_w - it[known]) <= 2 * limit for it in (by_p, by_counts))
    suggested = by_counts if follow_counts and not follow_p else by_p
    values = np.where(known, measured, np.exp(suggested))
    return Weights(values, known, are_equal, bool(follow_p), bool(follow_counts))


def judge_draws(step: Step, weights: Weights) -> Iterator[Finding]:
    """Test the counts of the symbols against the distribution p / w."""
    if not step.knows_p:
        if not (weights.are_equal or (weights.follow_counts and step.present.all())):
            yield Finding("The symbols have unequal weights, so pass p.", unjudged="sampler")
        return
    if step.counts[weights.is_measured].sum() < step.samples / 2:
        yield Finding(
            "Most symbols are never in doubt, so their weights do not show. Check a step at an "
            "SNR at which symbols are mistaken.",
            unjudged="sampler",
        )
        return

    absent = step.share @ (step.p * ~step.present)
    if weights.follow_counts and absent < 1e-6:
        return  # such weights suit any draws
    if weights.follow_counts and not weights.follow_p:
        text = f"The weights are p / q, but the batch lacks symbols with {absent:.2g} of p."
        yield Finding(text, mistake="absent_symbols")
        return

    due = _in_each_row(step, step.p / weights.values)
    # A weight that was filled in without a rule is a guess, and its symbol is left out.
    tested = weights.follow_p | (weights.is_measured & (step.samples * due >= 5))
    if due[tested].sum() < 0.5:
        yield Finding("The batch is too small to test its draws.", unjudged="sampler")
    elif not are_drawn_from(step.counts[tested], due[tested]):
        yield Finding(_largest_deviation(step, due, tested), mistake="wrong_sampler")
    else:
        yield from _against_the_rival(step, due)


def are_drawn_from(counts: Array, source: Array) -> bool:
    """Tell whether the counts are the source's, by a G-test and by each symbol's binomial law.

    Counts that are N times the source, rounded, are the source's too.
    """
    total, source = int(counts.sum()), source / source.sum()
    surplus = counts - total * source
    if surplus.max() <= 1 and np.abs(surplus).sum() <= 0.05 * total:
        return True
    below = scipy.special.bdtr(counts, total, source)
    above = scipy.special.bdtrc(counts - 1, total, source)
    least = 2 * np.minimum(below, above).min()
    return bool(least > CHANCE / len(source)) and not contradicts(counts, source, CHANCE)


def _in_each_row(step: Step, masses: Array) -> Array:
    """Scale these masses so that each row has its share of the batch."""
    return step.share * masses / step.for_each_symbol(step.sum_of_each_row(masses))


def _against_the_rival(step: Step, due: Array) -> Iterator[Finding]:
    """The usual slip is to draw uniformly where p is due, or the reverse. Rule that out."""
    sources = [_in_each_row(step, step.p), _in_each_row(step, np.ones(len(step.p)))]
    near, rival = sorted(sources, key=lambda it: np.abs(due - it).sum())
    if np.abs(due - near).sum() > NEGLIGIBLE or np.abs(due - rival).sum() < NEGLIGIBLE:
        return
    present = step.present
    evidence = step.counts[present] @ (log(due[present]) - log(rival[present]))
    if evidence < np.log(CHANCE):
        yield Finding(_largest_deviation(step, due, present), mistake="wrong_sampler")
    elif evidence < DECISIVE:
        yield Finding(
            "The batch is too small to tell draws from p from uniform draws. Check a larger one, "
            "or a p that is further from uniform.",
            unjudged="sampler",
        )


def _largest_deviation(step: Step, due: Array, tested: Array) -> str:
    """Return a sentence on the symbol whose count is the most standard deviations off."""
    expected = step.samples * due
    deviations = np.abs(step.counts - expected) / np.sqrt(expected + 1)
    worst = int(np.argmax(deviations * tested))
    return (
        f"The draws do not suit the weights: symbol {worst % step.size} was sent "
        f"{step.counts[worst]} times, where its weight calls for about {expected[worst]:.3g}."
    )
