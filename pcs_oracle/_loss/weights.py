"""Test 1: the loss is a cross-entropy of the demapper's output, with a weight for each symbol.

In the logits, a right loss has the gradient

    A_n = -w_m dg_n / dlogits        for each sample n of the symbol m.

The reading under which that holds settles the metric, and gives the weights w and the scores g.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import LN2, Array, blocks
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.readings import Reading, readings, scored
from pcs_oracle._loss.step import Step

EXACT = 2e-3  # a relative misfit below this is rounding, or an epsilon in a logarithm
LEAST_POSTERIOR = 1e-4  # below this, an epsilon in a logarithm would change a sample's slope
LEAST_SAMPLES = 8  # fewer samples than these fit any reading
OTHER_WEIGHT = 0.1  # relative; readings that fit alike must not differ by more in a weight

TOO_FEW_ERRORS = Finding(
    "Too few samples are in doubt to show what the loss does with them. Check a step at an SNR at "
    "which symbols are mistaken, or with a larger batch.",
    unjudged="value",
)


class Fit(NamedTuple):
    """How well one reading explains the loss's gradient.

    weights: (S,). The w_m, or NaN for a symbol that has no sample in doubt.
    misfit: the relative error that is left, or infinity if too few samples are in doubt.
    scores: (N,). The g_n, in nats. decisions: how many log-posteriors each of them sums.
    in_logits: (R, C). The loss's gradient in the logits, summed over the samples of each row.
    """

    reading: Reading
    weights: Array
    misfit: float
    scores: Array
    decisions: int
    in_logits: Array

    @property
    def sign(self) -> int:
        """1 if the loss falls as the scores rise, and otherwise -1."""
        return 1 if np.nansum(self.weights) > 0 else -1


def limit_of_misfit(step: Step) -> float:
    return max(EXACT, 10 * step.rounding)


def measure_weights(step: Step) -> Fit | Finding:
    """Return the reading that fits, with its weights; or else the finding why there is none."""
    trial = step.trial  # each reading is tried on these, and the best then on all
    fits = [_fit(step, reading, [trial]) for reading in readings(step)]
    # Probabilities near 0 and 1 fit as logits too, so that reading counts only if they do not fit.
    as_probabilities = [it for it in fits if it.reading.holds == "probabilities"]
    are_ruled_out = all(limit_of_misfit(step) < it.misfit < np.inf for it in as_probabilities)
    if not are_ruled_out and step.output.max() <= 1:
        fits = as_probabilities
    least = min(it.misfit for it in fits)
    if least == np.inf:
        return TOO_FEW_ERRORS

    best, *rivals = [it for it in fits if it.misfit <= max(1.5 * least, 3 * step.rounding, 1e-6)]
    if len(trial) < step.samples and best.misfit <= limit_of_misfit(step):
        best = _fit(step, best.reading, list(blocks(*step.output.shape)))
    if best.misfit > limit_of_misfit(step):
        return Finding(
            "The loss is no cross-entropy of demapped with one weight for each symbol: its "
            f"gradient there is {best.misfit:.2g} of its size away from the nearest. Check the "
            "step with a plain cross-entropy, at an SNR at which symbols are mistaken, and pass "
            "the indices and labels that it uses.",
            unjudged="value",
        )
    if any(it.sign != best.sign for it in rivals):
        return Finding(
            "The demapper is so undecided that the loss's sign does not show. Check a step after "
            "a little training.",
            unjudged="value",
        )
    if any((np.abs(it.weights / best.weights - 1) > OTHER_WEIGHT).any() for it in rivals):
        return TOO_FEW_ERRORS
    if np.nanmin(best.sign * best.weights) <= 0:
        return Finding(
            "The loss does not weight all symbols' scores with the same sign. If a score "
            "multiplies ln p, as in REINFORCE, detach it there.",
            unjudged="value",
        )
    return best


def _fit(step: Step, reading: Reading, parts: list[Array] | list[slice]) -> Fit:
    """Fit a weight for each symbol to these samples, each of which counts alike."""
    least_slope = np.clip(3e3 * step.rounding, 1e-5, 0.1)  # rounding spoils smaller ones
    scores, along, squares = np.zeros((3, step.samples))
    doubtful, likely = np.zeros((2, step.samples), dtype=bool)
    in_logits = None
    for samples in parts:
        log_q, slopes, found = scored(step, reading, samples)
        lengths = np.einsum("nc,nc->n", slopes, slopes)
        doubtful[samples] = lengths > least_slope**2
        likely[samples] = np.einsum("nk->n", log_q < np.log(LEAST_POSTERIOR)) == 0
        lengths = np.where(doubtful[samples], lengths, np.inf)
        along[samples] = -np.einsum("nc,nc->n", found, slopes) / lengths  # the sample's own weight
        squares[samples] = np.einsum("nc,nc->n", found, found) / lengths
        scores[samples] = np.einsum("nk->n", log_q)
        if in_logits is None:
            in_logits = np.zeros((len(step.rows), found.shape[1]))
        if reading.adds_prior:
            starts = np.flatnonzero(np.diff(step.row[samples], prepend=-1))
            np.add.at(in_logits, step.row[samples][starts], np.add.reduceat(found, starts))
    assert in_logits is not None

    # A reading under which most samples are unlikely must explain those too.
    usable = doubtful & likely if 2 * likely[doubtful].sum() > doubtful.sum() else doubtful
    symbol, total = step.symbol[usable], squares[usable].sum()
    counts = np.bincount(symbol, minlength=len(step.p))
    sums = np.bincount(symbol, along[usable], len(step.p))
    weights = sums / np.where(counts > 0, counts, np.nan)

    misfit = np.inf
    numbers = len(symbol) * slopes.shape[1]
    if len(symbol) >= LEAST_SAMPLES and numbers >= 2 * np.count_nonzero(counts) and total > 0:
        misfit = np.sqrt(abs(1 - np.nansum(weights * sums) / total))
    return Fit(reading, weights, float(misfit), scores, log_q.shape[1], in_logits)


def judge_demapper(step: Step, fit: Fit) -> Iterator[Finding]:
    """Ask whether the scores are a demapper's, although their cross-entropy is right."""
    if fit.reading.holds == "logits" and step.output.min() >= 0 and step.output.max() <= 1:
        yield _squashed_twice(step, fit)
        return

    cost = -fit.scores.mean()
    guessing = np.log(step.size) if fit.reading.metric == "mi" else fit.decisions * LN2
    allowed = 1.03 * guessing + 4 * fit.scores.std() / np.sqrt(step.samples)
    if step.trains_demapper:  # an untrained network is somewhat worse than guessing
        allowed = 1.25 * guessing + 0.1
    if cost > allowed:
        yield Finding(
            f"The demapper does worse than guessing: its cross-entropy is {cost / LN2:.3g} bit, "
            f"against {guessing / LN2:.3g}. Its LLRs may be flipped, or its labels not the "
            "mapper's. If it is a network, check a step after a little training.",
            unjudged="value",
        )


def _squashed_twice(step: Step, fit: Fit) -> Finding:
    """Return the finding on an output between 0 and 1 that the loss takes for logits."""
    classes = step.size if fit.reading.of == "symbols" else 2
    sums_to_one = fit.reading.of != "bits" and np.allclose(
        step.output.reshape(-1, classes).sum(axis=1), 1, atol=0.02
    )
    text = "The loss takes demapped for logits, but all its numbers lie between 0 and 1."
    if sums_to_one or np.ptp(step.output) > 0.5:
        return Finding(text, mistake="probabilities_as_logits")
    cure = "If a sigmoid made them, remove it. If not, check a step after a little training."
    return Finding(f"{text} {cure}", unjudged="value")


def judge_sign(step: Step, fit: Fit) -> Iterator[Finding]:
    """Ask whether the optimiser raises the scores. Without one, the loss is taken as minimised."""
    if step.graph.direction is not None and fit.sign != step.graph.direction:
        yield Finding("The optimiser's step lowers the rate.", mistake="negated")
    elif step.graph.direction is None and fit.sign < 0:
        yield Finding(
            "The loss rises with the rate, which is right only if it is maximised. Pass what is "
            "minimised; or in PyTorch, pass the optimiser as parameters.",
            unjudged="value",
        )
