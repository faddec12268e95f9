"""What a pass has not shown: a term is judged only if the answer would not also fit without it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pcs_core.constellation import energies
from pcs_oracle._answer.averages import averaged
from pcs_oracle._answer.diagnosis.flaws import TERMS
from pcs_oracle._answer.diagnosis.predictions import right_terms
from pcs_oracle._answer.forms import nearest_form
from pcs_oracle._answer.readings import Reading
from pcs_oracle._answer.trial import Numbers
from pcs_oracle._common.precision import is_constant

# Each word, with a kind of number and one of its terms; "" stands for all of them. Code can lose a
# term in one gradient and keep it in the other, so each must show by itself.
_PARTS = [
    ("value", "value", "scores"),
    ("gradient", "gradient", ""),
    ("gradient", "points_gradient", ""),
    ("entropy_term", "gradient", "entropy"),
    ("sampling_term", "gradient", "sampling"),
    ("prior_term", "gradient", "prior"),
    ("normalization_term", "gradient", "normalization"),
    ("normalization_term", "points_gradient", "normalization"),
    ("noise_term", "gradient", "noise"),
    ("noise_term", "points_gradient", "noise"),
]


def invisible(readings: list[Reading]) -> list[str]:
    """The words for `Report.unjudged`, from readings that all agree."""
    readings = sorted(readings, key=lambda it: len(it.trial.p))  # the cheap ones show most
    terms_of, words = cache(right_terms), []
    for word, kind, term in _PARTS:
        holding = [it for it in readings if kind in it.found and _has(it, kind, term)]
        if holding and not any(kind in _without(it, kind, term, terms_of).wrong for it in holding):
            words.append(word)
    return words


def _has(reading: Reading, kind: str, term: str) -> bool:
    """False for a term that is 0 by nature."""
    trial, channel = reading.trial, reading.trial.channel
    energy = energies(trial.constellation)[trial.p > 0]
    energies_differ = np.ptp(energy) > 1e-6 * energy.max()
    if term == "entropy":
        return not is_constant(trial.p, trial.settings.precision)
    if term == "prior":
        return reading.has_prior_term
    if term == "normalization" and kind == "gradient":
        return channel.constraint == "average" and energies_differ
    if term == "normalization":
        return channel.constraint != "none"
    if term == "noise":
        slopes = trial.log_sigma and trial.log_sigma[kind == "points_gradient"]
        return slopes is not None and bool(np.any(slopes)) and energies_differ
    return True


def _without(
    reading: Reading, kind: str, term: str, terms_of: Callable[[Reading], Numbers]
) -> Reading:
    """The answer beside a reference that lacks the term, with any baseline fitted again."""
    if reading.calls and reading.trial.batch is not None:
        calls = [_without(it, kind, term, terms_of) for it in reading.calls]
        return averaged(calls, reading.threshold)
    plain = reading.plain or reading.right
    if term == "":
        lost = np.nan_to_num(reading.right[kind], posinf=0, neginf=0)
    else:
        lost = terms_of(reading)[kind][TERMS[kind].index(term)]
    found = reading.found | {kind: reading.found[kind] + lost}
    return nearest_form(replace(reading, found=found, right=plain, plain=None))
