"""The right ways to weigh a batch's scores, and what each demands of the batch."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from pcs_oracle._common.arrays import Array, over_p
from pcs_oracle._common.counts import (
    COUNTS_CHANCE,
    REGULARITY_CHANCE,
    is_nearest,
    is_undecided,
    too_regular,
    wrong_draws,
)
from pcs_oracle._common.findings import Fault, Faults, Finding
from pcs_oracle._common.symbols import Symbols

WEIGHTS, ADDITION, SCORE_FUNCTION = "importance weights", "gradient addition", "the score function"
PLAIN_MEAN, UNIFORM_DRAWS = "the plain mean", "uniform draws with weights M p"
MANY_ABSENT = 0.05  # of the symbols


@dataclass(frozen=True, eq=False)
class Estimator:
    """It takes sum_m omega_m gbar_m for the mean score, where gbar_m is that of B_m.

    kappa: the factor on gbar_m in the gradient in p_m.
    """

    name: str
    symbols: Symbols
    omega: Array
    kappa: Array

    @property
    def sample_weights(self) -> Array:
        """omega_n, (N,)."""
        return self.omega[self.symbols.sent] / self.symbols.counts[self.symbols.sent]

    @property
    def sources(self) -> tuple[Array, Array]:
        """What the symbols must be drawn from; and what is most often taken for that."""
        p, uniform = self.symbols.p / self.symbols.p.sum(), self.symbols.uniform
        return (uniform, p) if self.name == UNIFORM_DRAWS else (p, uniform)

    def wrong_sampler(self, chance: float) -> Faults:
        if self.name == WEIGHTS:
            return ()
        if not (line := wrong_draws(self.symbols.counts, *self.sources, chance)):
            return ()
        if self.name == UNIFORM_DRAWS:
            line = f"Weights M p are for uniform draws, with p = 1 / M. {line}"
        return (Fault("wrong_sampler", "sampler", line),)

    @cached_property
    def faults(self) -> Faults:
        """Of this batch, for this estimator."""
        if self.name == WEIGHTS:
            return _absent_symbols(self.symbols)
        faults = self.wrong_sampler(COUNTS_CHANCE)
        return _not_drawn(self.symbols) if self.name == SCORE_FUNCTION and not faults else faults


def estimators(symbols: Symbols, *, trains_p: bool = True) -> dict[str, Estimator]:
    """By their names. Where several fit, the first stands."""
    p, q, uniform = symbols.p, symbols.q, symbols.uniform
    present = 1.0 * (q > 0)
    table = {
        WEIGHTS: (p * present, present),
        ADDITION: (q, present),
        SCORE_FUNCTION: (q, over_p(q, p)),
    }
    if not trains_p:  # the last two differ only in the gradient in p
        table = {PLAIN_MEAN: table[ADDITION], WEIGHTS: table[WEIGHTS]}
    if not symbols.is_uniform:  # or else these weights are 1
        table[UNIFORM_DRAWS] = (p * q / uniform, q / uniform)
    return {name: Estimator(name, symbols, *row) for name, row in table.items()}


def _absent_symbols(symbols: Symbols) -> Faults:
    absent = symbols.absent
    mass = symbols.p[absent].sum()
    if mass <= symbols.rounding:
        return ()
    line = f"The batch lacks {absent.sum()} of the symbols, whose p is {mass:.3g} in all."
    return (Fault("absent_symbols", "value", line),)


def _not_drawn(symbols: Symbols) -> Faults:
    """Where the composition is p itself, the score function is gradient addition."""
    counts, p = symbols.by_row(symbols.counts), symbols.by_row(symbols.p)
    if symbols.composition_is_p or not too_regular(counts, p, REGULARITY_CHANCE):
        return ()
    line = (
        "The gradient is the score function's, but the batch was not drawn: its counts are too "
        "near to N p for chance. Their rounding then never averages out, and biases the gradient. "
        "Draw the symbols independently from p, or weight the scores by p / q."
    )
    return (Fault("", "sampler", line),)


def sampler_doubts(estimator: Estimator, *, may_be_score_function: bool) -> Iterator[Finding]:
    """For an estimator without faults: what these counts have not shown."""
    counts = estimator.symbols.counts
    if estimator.name == WEIGHTS or estimator.symbols.composition_is_p:
        return
    if may_be_score_function and is_nearest(counts, estimator.sources[0]):
        line = (
            "Not judged: the sampler. The counts are those nearest to N p, and the gradient may be "
            "the score function's, which needs independent draws. Check another step, in float64."
        )
        yield Finding([line], unjudged=("sampler",))
    elif is_undecided(counts, *estimator.sources):
        line = (
            "Not judged: the sampler. These counts fit both p and uniform draws, or a p that is "
            "far off. Check a larger batch, or a p further from uniform."
        )
        yield Finding([line], unjudged=("sampler",))


def on_absent_symbols(estimator: Estimator, baseline: float, mean_score: float) -> list[Finding]:
    """Gradient addition gives an absent symbol the score 0, unless a baseline is subtracted."""
    absent = estimator.symbols.absent
    is_cured = abs(baseline - mean_score) <= abs(mean_score) / 2
    if estimator.name != ADDITION or absent.mean() < MANY_ABSENT or is_cured:
        return []
    line = (
        f"The batch lacks {absent.sum()} of the {len(absent)} symbols. Gradient addition takes an "
        "absent symbol's score for 0, the best of all, so the gradient has a bias towards rare "
        "symbols. Subtract the batch's mean score from each score as a baseline, or send every "
        "symbol and weight by p / q."
    )
    return [Finding([line])]


def name_of(fitting: list[str], *, has_sampling: bool) -> str:
    """That of the estimator which was seen; none if several fit.

    Only the sampling term tells gradient addition and the score function from the plain mean.
    """
    names = set(fitting)
    if names <= {ADDITION, SCORE_FUNCTION} and (len(names) > 1 or not has_sampling):
        return PLAIN_MEAN
    return fitting[0] if len(names) == 1 else ""
