"""Whether a batch's symbols were drawn from p, judged by their counts with exact laws."""

import numpy as np
import scipy

from pcs_core.arrays import log, times_log
from pcs_core.distributions import contradicts
from pcs_oracle._common.arrays import Array

# The tests of a step share a false-alarm rate of about 1e-6: 4e-7 here, 5e-7 for the noise, and
# 2e-7 for the comparison with the matched demapper.
COUNTS_CHANCE, REGULARITY_CHANCE = 2e-7, 1e-7
DECISIVE = np.log(1e4)  # a log-likelihood ratio that the wrong source reaches once in 10^4 times
GROSS = 0.25  # a batch that would not show this error in a probability of 1/2 judges no sampler
NEGLIGIBLE = 0.02  # L1 distance; no more than rounded counts are off from N p anyway


def binomial_chance(counts: Array, draws: int, p: Array) -> Array:
    """Twice the probability of counts that lie as far out on their side of the mean."""
    below, above = scipy.special.bdtr(counts, draws, p), scipy.special.bdtrc(counts - 1, draws, p)
    return 2 * np.minimum(below, above)


def not_from(counts: Array, p: Array, chance: float) -> bool:
    """Whether draws from p give such counts with less than this probability.

    The G-test finds many small deviations. Binomial tests find one symbol that is off, and a p that
    is too flat or too sharp, which shows in the count of the rarest symbols taken together.
    """
    p = p / p.sum()
    rarest = np.argsort(p, kind="stable")[:-1]
    seen = np.concatenate([counts, np.cumsum(counts[rarest])])
    due = np.concatenate([p, np.cumsum(p[rarest])])
    least = binomial_chance(seen, int(counts.sum()), np.minimum(due, 1)).min()
    return bool(least < chance / 2 / len(due)) or contradicts(counts, p, chance / 2)


def is_nearest(counts: Array, p: Array) -> bool:
    """Whether the counts are N p, rounded. Sending each rare symbol once may take 1% of them."""
    surplus = counts - counts.sum() * p
    if np.ptp(surplus) <= 1 + 1e-3:  # in float32, two remainders may change places
        return True
    taken = np.maximum(-surplus - 1, 0).sum()
    return bool(counts[p > 0].all() and surplus.max() < 1 and taken <= counts.sum() / 100)


def _evidence(counts: Array, due: Array, rival: Array) -> float:
    """The log-likelihood ratio of two sources.

    By Markov's inequality, the wrong one wins by more than ln(1 / chance) with at most that chance.
    """
    return float(times_log(counts, due).sum() - times_log(counts, rival).sum())


def wrong_draws(counts: Array, due: Array, rival: Array, chance: float) -> str:
    """A sentence, if the counts come from the rival source, or from any other than the due one."""
    is_rival = _evidence(counts, due, rival) < np.log(chance / 2)
    if is_rival or (not is_nearest(counts, due) and not_from(counts, due, chance)):
        return _largest_deviation(counts, due)
    return ""


def is_undecided(counts: Array, due: Array, rival: Array) -> bool:
    """Whether counts that fit the due source would also fit the rival, or one that is far off."""
    distance, fits_rival = np.abs(due - rival).sum(), _evidence(counts, due, rival) < DECISIVE
    if is_nearest(counts, due):
        return bool(fits_rival and is_nearest(counts, rival) and distance > NEGLIGIBLE)
    shift = detectable_shift(int(counts.sum()), len(due), COUNTS_CHANCE)
    return bool(shift > GROSS or (fits_rival and distance > 1e-6))


def _largest_deviation(counts: Array, p: Array) -> str:
    """A sentence on the symbol that is furthest from its p, in standard deviations."""
    draws = counts.sum()
    m = int((np.abs(counts - draws * p) / np.sqrt(np.where(p > 0, p, 1))).argmax())
    return f"Of {draws} draws, a symbol with p = {p[m]:.4g} had a share of {counts[m] / draws:.4g}."


def detectable_shift(draws: int, size: int, chance: float) -> float:
    """The error in a probability of 1/2 that `not_from` finds at least half of the time."""
    counts = np.arange(draws // 2 + 1)
    rejected = counts[binomial_chance(counts, draws, np.array(0.5)) < chance / 2 / (2 * size - 1)]
    return float(0.5 - rejected.max(initial=0) / draws)


def too_regular(counts: Array, p: Array, chance: float) -> bool:
    """Whether independent draws come so near to N p with less than this probability.

    They are independent Poisson counts, given that those sum to N. So the probability that all are
    within a distance is at most the product of the Poisson ones over that of the sum.
    Each row has its own draws.
    """
    draws = counts.sum(axis=-1, keepdims=True)
    means = draws * p / p.sum(axis=-1, keepdims=True)
    distance = np.abs(counts - means).max() + 1e-6
    lowest, highest = np.ceil(means - distance), np.floor(means + distance)
    below = np.where(lowest > 0, scipy.special.pdtr(np.maximum(lowest - 1, 0), means), 0.0)
    within = scipy.special.pdtr(highest, means) - below
    log_of_sum = draws * np.log(draws) - draws - scipy.special.gammaln(draws + 1)
    return bool(log(within).sum() - log_of_sum.sum() < np.log(chance))
