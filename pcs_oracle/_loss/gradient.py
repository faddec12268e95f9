"""Test 2: what bypasses the demapper is the entropy term and the sampling term.

The prior, normalisation and noise terms pass through the demapper's output, and autodiff has them
wherever the graph is whole. In the parameters of p, the rest of the loss's gradient must be

    -VJP(p: h E + s kappa (gbar - b)),        with h = s = 1.

gbar_m is the mean score of the symbol m, and b is a baseline. kappa_m is w_m |B_m| / p_m, or for
gradient addition the loss's factor u. E_m is u (-ln p_m - 1), or its estimate from the batch.
Other values of h and s are mistakes. All forms are tried, and the verdict is what they agree on.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from pcs_core.arrays import LN2, Array
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.readings import prior_term
from pcs_oracle._loss.step import PROBES, Step, ratio
from pcs_oracle._loss.weights import EXACT, Fit
from pcs_oracle._report import listed

MOST_BASELINES = 16  # with more rows of p than these, the rows are taken to share one baseline
BY_CHANCE = 3e-3  # the greatest share of all gradients that may lie within the limit of a form

Mistakes = frozenset[str]
RIGHT: Mistakes = frozenset()

NO_FORM_FITS = Finding(
    "Besides what passes through demapped, the gradient in p is not the entropy term and the "
    "sampling term. If the loss has a penalty that depends on p, check it without. If p has only "
    "one or two parameters, check it without a baseline.",
    unjudged="gradient",
)
TOO_FEW_PARAMETERS = Finding(
    "p has so few parameters, for this rounding, that a wrong gradient could fit by chance. Check "
    "a step in float64, or with a logit for each symbol.",
    unjudged="gradient",
)
STORED_DOES_NOT_FIT = Finding(
    "What .grad holds beyond the gradient of loss is not the sampling term. It must hold this "
    "step alone, so check before any clipping, and with no accumulation from other steps.",
    unjudged="gradient",
)


class Estimator(NamedTuple):
    """The terms of one way to estimate the gradient, carried over to the parameters of p.

    sampling: VJP(p: kappa gbar). surprisal: VJP(p: -kappa ln p). entropy: VJP(p: u (-ln p - 1)).
    baselines: VJP(p: kappa), for each row of p that may have a baseline of its own.
    """

    sampling: Array
    surprisal: Array
    entropy: Array
    baselines: Array


class Forms:
    """All right and wrong forms that the gradient in p may have in this step."""

    def __init__(self, step: Step, fit: Fit, weights: Array) -> None:
        self.step, self.fit, self.weights = step, fit, weights
        self.mean_scores = step.mean_of_each_symbol(fit.scores)
        self.surprisal = -np.log(np.where(step.p > 0, step.p, 1))
        self.factor = float(weights @ step.counts)

        # A misfit is relative to a tenth of what random terms of these sizes would give.
        sizes = self.factor * step.share * (1 + self.surprisal + np.abs(self.mean_scores))
        probes = [
            self._carried(sizes * step.rng.standard_normal(len(sizes))) for _ in range(PROBES)
        ]
        self.scale = norm(probes) / np.sqrt(PROBES) / 10
        self.freedom = int(np.linalg.matrix_rank(probes, rtol=3e-3))

        self.estimators = list(self._estimators())
        # The gradient of the batch's mean of -ln p, if the draw is not in the graph; its mean is 0.
        self.direct = -self.estimators[0].baselines.sum(axis=0)
        self.priors = [np.zeros_like(self.direct)]  # a detached prior is no mistake here
        if fit.reading.adds_prior:
            self.priors.append(self._carried(prior_term(step, fit.reading, fit.in_logits)))

    def _carried(self, in_p: Array) -> Array:
        return self.step.vjp(p=in_p)[self.step.moves_p]

    def _estimators(self) -> Iterator[Estimator]:
        """Yield weights in the graph, and then gradient addition.

        The loss's factor u is the sum of the weights if they were normalised, also with what the
        absent symbols lack. Otherwise it is the number that makes u p / (N w) a distribution.
        """
        step, masses = self.step, self.step.share * self.step.p
        weights = self.weights
        factors = {
            self.factor,
            self.factor / masses[step.present].sum(),
            step.samples * masses.sum() / (masses / weights).sum(),
        }
        entropy = self._carried(step.share * (self.surprisal - 1))
        rows = (
            np.eye(len(step.rows))
            if len(step.rows) <= MOST_BASELINES
            else [np.ones(len(step.rows))]
        )

        def terms(kappa: Array) -> tuple[Array, Array, Array]:
            baselines = np.array([self._carried(kappa * step.for_each_symbol(it)) for it in rows])
            return (
                self._carried(kappa * self.mean_scores),
                self._carried(kappa * self.surprisal),
                baselines,
            )

        sampling, surprisal, baselines = terms(step.over_p(weights * step.counts))
        for u in factors:
            yield Estimator(sampling, surprisal, u * entropy, baselines)
        sampling, surprisal, baselines = terms(step.share * step.present)
        for u in factors:
            yield Estimator(u * sampling, u * surprisal, u * entropy, u * baselines)

    def _entropy_factors(self) -> Iterator[tuple[float, Mistakes]]:
        """Yield each h, with the mistakes that cause it."""
        yield 0, frozenset({"missing_entropy_term"})
        yield 2, frozenset({"doubled_entropy_term"})
        units = [(1, RIGHT), (LN2, {"mixed_units"}), (1 / LN2, {"mixed_units"})]
        for unit, mistakes in units:
            yield unit, frozenset(mistakes)
            if self.fit.decisions > 1:
                yield unit * self.fit.decisions, frozenset({*mistakes, "mean_over_bits"})

    def _forms(self, estimator: Estimator) -> Iterator[tuple[Mistakes, Array, float]]:
        """Yield the mistakes of each form, its gradient without a baseline, and its s."""
        # The mean of the other samples' scores acts as the batch's mean with this factor.
        leave_one_out = self.step.samples / (self.step.samples - 1)
        no_sampling = frozenset({"missing_sampling_term"})
        yield no_sampling, self.direct, 0  # weights would bring back the entropy term too
        for h, mistakes in self._entropy_factors():
            yield mistakes | no_sampling, h * estimator.entropy, 0
            for s in (1, leave_one_out):
                sampled = s * estimator.surprisal
                for entropy in (estimator.entropy, sampled, sampled + self.direct):
                    yield mistakes, h * entropy + s * estimator.sampling, s
        for s in (LN2, 1 / LN2):  # a sampling term that is added by hand, in the other unit
            yield frozenset({"mixed_units"}), estimator.entropy + s * estimator.sampling, s

    def misfits(self, found: Array, *, fit_baseline: bool) -> dict[Mistakes, float]:
        """Return the least misfit that each set of mistakes leaves of this gradient of the loss."""
        least: dict[Mistakes, float] = {}
        for estimator, prior in product(self.estimators, self.priors):
            names, gradients, factors = zip(*self._forms(estimator), strict=True)
            left = self.fit.sign * (prior - found) - np.array(gradients)
            s = np.array(factors)
            errors = self._without_usual_baseline(left, s, estimator.baselines)
            if fit_baseline:
                errors = np.minimum(
                    errors, self._without_fitted_baseline(left, s, estimator.baselines)
                )
            for mistakes, error in zip(names, errors, strict=True):
                least[mistakes] = min(least.get(mistakes, np.inf), error / self.scale)
        return least

    def _without_usual_baseline(self, left: Array, s: Array, baselines: Array) -> Array:
        """Return the norm of each row of `left`, with 0 or a mean of the batch for its baseline."""
        usual = [0.0]
        for masses in (self.step.counts, self.weights * self.step.counts):
            usual.append(masses @ self.mean_scores / masses.sum())
            usual.append(masses @ (self.mean_scores + self.surprisal) / masses.sum())
        errors = [norm(left + np.outer(s * b, baselines.sum(axis=0)), axis=1) for b in usual]
        return np.min(errors, axis=0)

    def _without_fitted_baseline(self, left: Array, s: Array, baselines: Array) -> Array:
        """Return the norm of each row of `left`, with the constant baselines that suit it best."""
        # A baseline far larger than the scores would only fit the rounding of its product.
        largest = 2 * (np.abs(self.mean_scores) + self.surprisal)[self.step.present].max() + 5
        fitted = (left @ np.linalg.pinv(baselines, rcond=1e-6)).clip(-largest, largest)
        return norm(left - (fitted * (s[:, None] > 0)) @ baselines, axis=1)

    def rounding(self) -> float:
        """Return the misfit that rounding alone may leave."""
        step = self.step
        v = step.rng.standard_normal(len(step.p))
        through_p = step.vjp(p=v)
        of_products = ratio(step.rounding_of(through_p, p=v), through_p)
        of_bypass = float(norm(step.rounding_of_bypass[step.moves_p]) / self.scale)
        return max(5 * of_bypass, 10 * of_products, 3 * step.rounding, 3e-6)


def judge_gradient(
    step: Step, fit: Fit, weights: Array, by_hand: Array, *, has_soft_draw: bool
) -> list[Finding]:
    """Find the forms that fit the gradient in p.

    by_hand: what .grad holds beyond the gradient of the loss.
    has_soft_draw: whether the draw is in the graph, which then stands for the sampling term.
    """
    forms = Forms(step, fit, weights)
    rounding = forms.rounding()
    # With one or two parameters, the measure of rounding is itself rough, and EXACT is too wide.
    limit = max(EXACT, rounding) if forms.freedom > 2 else 5 * rounding
    if limit**forms.freedom > BY_CHANCE:
        return [TOO_FEW_PARAMETERS]
    # With few parameters, a fitted baseline would explain anything.
    fit_baseline = forms.freedom > min(len(forms.estimators[0].baselines) + 1, PROBES - 1)

    def fitting(found: Array) -> list[Mistakes]:
        misfits = forms.misfits(found[step.moves_p], fit_baseline=fit_baseline)
        allowed = min(limit, max(5 * min(misfits.values()), rounding))
        return [mistakes for mistakes, misfit in misfits.items() if misfit <= allowed]

    in_graph = step.bypass - _through_targets(step) if has_soft_draw else step.bypass
    candidates = fitting(in_graph + by_hand)
    if not candidates:
        return [STORED_DOES_NOT_FIT if by_hand.any() and fitting(in_graph) else NO_FORM_FITS]
    if candidates == [RIGHT]:
        return []

    certain = frozenset.intersection(*candidates)
    if certain and "missing_sampling_term" not in certain and not fit_baseline:
        # The forms with a sampling term are many, so one may match an unusual baseline by chance.
        with_any_baseline = forms.misfits((in_graph + by_hand)[step.moves_p], fit_baseline=True)
        if with_any_baseline[RIGHT] <= limit:
            return [NO_FORM_FITS]
    named = certain - {"missing_sampling_term"} if has_soft_draw else certain
    findings = [Finding(_measured(name), mistake=name) for name in sorted(named)]
    if certain not in candidates or not certain:
        findings.append(_tie([it - certain for it in candidates]))
    return findings


def _through_targets(step: Step) -> Array:
    """Return the part of the bypass that passes through one-hot rows, as the loss's targets."""
    in_indices = step.backward({"loss": 1.0, "demapped": -step.in_output}, ["indices"])[1][
        "indices"
    ]
    return np.zeros(step.entries) if in_indices is None else step.vjp(indices=in_indices)


def _measured(mistake: str) -> str:
    if mistake == "missing_sampling_term":
        return "The gradient in p has no sampling term. If you add it to .grad, set use_grad=True."
    return ""


def _tie(candidates: list[Mistakes]) -> Finding:
    """Return the finding on forms that fit alike."""
    simplest = [
        it for it in candidates if it and not any(RIGHT < other < it for other in candidates)
    ]
    names = [" with ".join(sorted(it)) for it in simplest]
    if RIGHT in candidates:
        text = (
            f"The gradient in p fits the right form, but also {listed(names)}. Check a step whose "
            "p is further from uniform, at an SNR at which symbols are mistaken."
        )
    else:
        text = f"The gradient in p is not right. It fits {listed(names)} alike; look for each."
    return Finding(text, unjudged="gradient")
