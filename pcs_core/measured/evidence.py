"""What the checks of symbols and of LLRs share: when data are evidence, and how to say so."""

import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pcs_core.arrays import LN2, FloatArray, IntArray, read_only, times_log
from pcs_core.distributions import contradicts, entropy

CLEAR = 0.01  # bit
FALSE_ALARM = 1e-8  # of each test
SIGMAS = 6.0  # the same, in standard deviations
# Nats in the data's log-likelihood that a fit of up to three parameters gains by chance only once
# in a million times.
BEYOND_CHANCE = 15.0
SPOT_CHECK = 2**14  # samples
LEAST_PERIOD = 32  # a shorter loop is a test pattern, and no sample of p


@lru_cache(maxsize=2)  # several checks of one call take the same rows
def spot_check(count: int) -> IntArray:
    """Enough rows to tell whether a fit would gain. A stride could divide the period of a loop."""
    if count <= SPOT_CHECK:
        return read_only(np.arange(count))
    rows = np.random.default_rng(0).choice(count, SPOT_CHECK, replace=False, shuffle=False)
    return read_only(np.sort(rows))


def one_period(symbols: IntArray) -> IntArray:
    """Of a pattern that loops, as from a waveform generator; or else all of the symbols."""
    data, half = symbols.tobytes(), symbols[: len(symbols) // 2].tobytes()
    period, rest = divmod(data.find(half, 1), symbols.itemsize)
    loops = not rest and period >= LEAST_PERIOD
    return symbols[:period] if loops and (symbols[period:] == symbols[:-period]).all() else symbols


def frequencies_warning(
    symbols: IntArray, p: FloatArray, count: Callable[[IntArray], IntArray], *, what: str, cure: str
) -> str | None:
    """The rate under p lies between H(p) - H(q) and that less KL(q || p) from the one under q.

    count gives how often each entry of p is among some symbols.
    """
    counts = count(symbols)
    q = counts / counts.sum()
    surplus = entropy(p) - entropy(q)
    divergence = (times_log(q, q) - times_log(q, p)).sum() / LN2
    if max(abs(surplus), abs(surplus - divergence)) < CLEAR:
        return None
    if not (
        contradicts(counts, p, FALSE_ALARM)
        and contradicts(count(one_period(symbols)), p, FALSE_ALARM)
    ):
        return None
    return (
        f"the frequencies of the {what} contradict p, so the rates are wrong: their entropy is "
        f"{entropy(q):.3f} bit, and that of p is {entropy(p):.3f}. {cure}"
    )


def gain_warning(gains: FloatArray, cause: str) -> list[str]:
    """From what a fit would add to each score. A few outliers alone are no evidence."""
    gain = gains.mean() / LN2
    if gain > CLEAR and gains.mean() > 3 * gains.std() / np.sqrt(len(gains)):
        return [f"{cause}; fit=True would raise the rate by about {gain:.2g} bit"]
    return []


def refuse_if_worse_than_blind(advantages: FloatArray, doubts: list[str], causes: str) -> None:
    """Raise where a receiver does more than 1 bit worse than one that ignores y, beyond chance.

    advantages: each sample's score less that of the blind receiver. With a true posterior, their
    sum falls below -t with a probability of at most exp(-t). A few outliers are no evidence.
    """
    if advantages.sum() > -LN2 * len(advantages) + np.log(FALSE_ALARM):
        return
    finite = np.maximum(advantages, -1e100)  # an infinite LLR may be wrong
    if finite.mean() + 3 * finite.std() / np.sqrt(len(finite)) < -LN2:
        noticed = "".join(f". It was noticed that {it}" for it in doubts)
        raise ValueError(
            f"the receiver does {-advantages.mean() / LN2:.3g} bit worse than one that ignores y, "
            f"so the rates would be meaningless. {causes}{noticed}"
        )


def warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=3)
