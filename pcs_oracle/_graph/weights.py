"""Test 1: in the demapper's logits, the loss's gradient must be u omega_n dg_n / dlogits.

u is any factor, and omega_n is one estimator's weight. The reading of the output that fits settles
the metric and the sign of the LLRs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import blocks
from pcs_oracle._common.arrays import Array, over_p
from pcs_oracle._common.estimators import Estimator, estimators
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.limits import AS_GOOD, EPSILON, LIMITS
from pcs_oracle._graph.outputs import Output, outputs

TRIED = 512  # samples on which the readings are ranked; only the best is then held against all
FINEST = 1e-6  # a smaller residual tells no form from another
FEWEST = 3  # samples with a gradient; fewer fit several readings

_NOTHING_SHOWS = Finding(
    [
        "Not judged: the loss and its gradient. The demapper is so sure that hardly a sample has a "
        "gradient above rounding. Check a step at an SNR at which symbols are mistaken."
    ],
    unjudged=("value", "gradient"),
)


def _least_slope(precision: str) -> float:
    """Rounding or an epsilon may change a smaller one by more than the limit."""
    return 2 * max(ROUNDING[precision].operation, EPSILON) / LIMITS[precision].weights


class _Products(NamedTuple):
    """For each sample, of the loss's gradient a and the score's slope d: a . a, a . d and d . d.

    shift: how far an epsilon in the logarithm could raise its score.
    """

    aa: Array
    ad: Array
    dd: Array
    shift: Array

    def fit(self, omega: Array, trust: Array | float = 1.0) -> tuple[float, float]:
        """u by least squares, and the share of the gradient that it leaves."""
        aa, ad, dd = (np.sum(trust * it) for it in (self.aa, omega * self.ad, omega**2 * self.dd))
        if not (aa and dd):
            return 0.0, 1.0
        return float(ad / dd), float(np.sqrt(max(1 - (ad / aa) * (ad / dd), 0)))

    def trust(self, precision: str) -> Array:
        """Each sample counts alike, unless rounding, a clip or an epsilon may change its slope."""
        by_epsilon = np.expm1(np.minimum(self.shift, 30)) / LIMITS[precision].weights
        return 1 / (self.dd + _least_slope(precision) ** 2) / (1 + by_epsilon) ** 2

    def is_sure(self, precision: str) -> bool:
        """Whether hardly a sample has a slope. The loss's gradient may then be rounding alone."""
        return bool(np.count_nonzero(self.dd > _least_slope(precision) ** 2) <= FEWEST)

    def residual(self, omega: Array, precision: str) -> float:
        """With each sample alike, if enough of them can be trusted; or else as they are."""
        trust = self.trust(precision)
        signals = trust * omega**2 * self.dd
        return self.fit(omega, trust if signals.sum() > FEWEST * signals.max() else 1.0)[1]


class Weighting(NamedTuple):
    """residual, noise: what u leaves unexplained, and what rounding may; both relative."""

    estimator: Estimator
    u: float
    residual: float
    noise: float


@dataclass(frozen=True, eq=False)
class Weights:
    """fitting: the best first. doubts: how far the loss's own scores may be from ours, (N,).

    with_prior: the reading in which the loss adds ln p, if that fits too.
    """

    output: Output
    with_prior: Output | None
    fitting: list[Weighting]
    doubts: Array


def judge_weights(inputs: Inputs, *, is_squashed: bool) -> list[Weights] | Finding:
    """One for each metric that fits. Where few symbols are ever mistaken, both may."""
    source, precision = inputs.source, inputs.precision
    limit = LIMITS[precision].weights
    table = list(estimators(source, trains_p=source.is_trained).values())

    def readings(rows: Array | slice) -> Iterator[Output]:
        arrays = inputs.output[rows], inputs.in_output[rows], source.sent[rows]
        return outputs(*arrays, source, inputs.labels, is_squashed=is_squashed)

    def in_full(k: int) -> Output:
        return next(islice(readings(slice(None)), k, None))

    rows = _telling_samples(inputs)
    tried = list(readings(rows))
    on_rows, omegas = list(map(_products, tried)), [it.sample_weights[rows] for it in table]
    residuals = [min(it.residual(omega, precision) for omega in omegas) for it in on_rows]
    by_metric: dict[bool, list[int]] = {}
    for k in sorted(range(len(tried)), key=lambda k: max(residuals[k], FINEST)):
        by_metric.setdefault(tried[k].scoring.bits is None, []).append(k)

    def judged(ranked: list[int]) -> Weights | Finding:
        output = in_full(ranked[0])
        products = _products(output)
        weightings = [_weighting(it, products, precision) for it in table]
        best = min(weightings, key=lambda it: it.residual)
        if best.noise > 0.1:
            return _NOTHING_SHOWS
        if best.residual > limit + best.noise:
            is_sure = any(it.is_sure(precision) for it in on_rows)
            return _NOTHING_SHOWS if is_sure else _failure(inputs, on_rows, rows, best)

        bound = min(limit + best.noise, max(AS_GOOD * best.residual, best.noise, FINEST))
        fitting = [it for it in weightings if it.residual <= bound]
        near = [k for k in ranked if residuals[k] <= limit + best.noise]
        with_prior = [k for k in near if tried[k].adds_prior and source.is_trained]
        return Weights(
            output=output,
            with_prior=in_full(with_prior[0]) if with_prior else None,
            fitting=sorted(fitting, key=lambda it: len(it.estimator.faults)),
            doubts=_doubts(products, best, limit),
        )

    first, *others = by_metric.values()
    if isinstance(best := judged(first), Finding):
        return best
    bound = max(AS_GOOD * min(residuals), best.fitting[0].noise, FINEST)
    rivals = [judged(it) for it in others if residuals[it[0]] <= bound]
    return [best, *(it for it in rivals if isinstance(it, Weights))]


def _telling_samples(inputs: Inputs) -> Array:
    """Some throughout the batch, and those with the largest gradient, as few may have one.

    With the output's extremes among them, they allow the same readings as the whole batch.
    """
    sizes = np.einsum("nc,nc->n", inputs.in_output, inputs.in_output)
    spread = np.linspace(0, len(sizes) - 1, TRIED // 2).astype(int)
    extremes = np.array([inputs.output.argmin(), inputs.output.argmax()]) // inputs.output.shape[1]
    return np.unique([*spread, *np.argsort(-sizes)[: TRIED // 2], *extremes])


def _products(output: Output) -> _Products:
    columns = []
    for rows in blocks(*output.gradient.shape):
        a, d, log_q = output.slopes(rows)
        shift = np.logaddexp(0, np.log(EPSILON) - log_q).sum(axis=1)
        columns.append([np.vecdot(a, a), np.vecdot(a, d), np.vecdot(d, d), shift])
    return _Products(*np.hstack(columns))


def _weighting(estimator: Estimator, products: _Products, precision: str) -> Weighting:
    """A slope is a difference of probabilities, so its rounding does not shrink with it."""
    omega, trust = estimator.sample_weights, products.trust(precision)
    signals = trust * omega**2 * products.dd
    floors = trust * omega**2 * np.minimum(products.dd, ROUNDING[precision].operation ** 2)
    noise = np.inf
    if signals.sum() > FEWEST * signals.max():
        noise = 2 * np.sqrt(floors.sum() / signals.sum())
    return Weighting(estimator, *products.fit(omega, trust), noise)


def _doubts(products: _Products, best: Weighting, limit: float) -> Array:
    """An epsilon or a clip that weakens a sample's gradient has raised its score too."""
    due = best.u * best.estimator.sample_weights
    left = products.aa - 2 * due * products.ad + due**2 * products.dd
    return np.where(left > (limit * due) ** 2 * products.dd, products.shift, 0.0)


def _failure(inputs: Inputs, tried: list[_Products], rows: Array, best: Weighting) -> Finding:
    """Whether a weight for each sample would fit, under any reading."""
    residuals = [it.residual(over_p(it.ad, it.dd), inputs.precision) for it in tried]
    products, residual = tried[np.argmin(residuals)], min(residuals)
    if residual > LIMITS[inputs.precision].weights + best.noise:
        line = (
            "Test 1, of the weights, failed. In demapped, the loss's gradient misses that of a "
            f"cross-entropy by {residual:.2g} of its size, with any weight for each sample. So the "
            "loss is another function of demapped, or it has other indices or labels."
        )
        if inputs.labels is None:
            line += " If the loss is a BMI, pass labels."
        return Finding([line], "the loss is no cross-entropy of demapped")

    weights = over_p(products.ad, products.dd)
    signals = products.trust(inputs.precision) * products.dd
    shows = signals > signals.max() / 4
    weights = weights[shows] / np.abs(weights[shows]).mean() * np.sign(weights[shows].sum())
    line = (
        "Test 1, of the weights, failed. The loss weights the samples' cross-entropies by "
        f"{weights.min():.3g} to {weights.max():.3g} times the mean weight. That is "
        f"{best.residual:.2g} off the nearest right weights, which are 1, p / q for the batch's "
        "composition q, or M p."
    )
    sent = inputs.source.sent[rows][shows]
    surprisal = inputs.source.surprisal[sent]
    basis = np.column_stack([np.ones(len(weights)), surprisal])
    beside_ln_p = weights - basis @ np.linalg.lstsq(basis, weights)[0]
    beside_symbol = weights - over_p(np.bincount(sent, weights), np.bincount(sent))[sent]
    if len(np.unique(surprisal)) > 2 and beside_ln_p.std() < weights.std() / 100:
        line += (
            " The weights are linear in ln p, as where the reward in g * log p[i] is not detached. "
            "Write g + g.detach() * log p[i]."
        )
    elif beside_symbol.std() > weights.std() / 10:
        line += (
            " They differ among the samples of one symbol, as where the loss is no cross-entropy "
            "but another function of the score."
        )
    return Finding([line], "the scores have the wrong weights")
