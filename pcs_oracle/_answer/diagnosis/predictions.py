"""The terms of a reading's numbers, as right code and as flawed code would add them up."""

from dataclasses import dataclass, replace

import numpy as np

import pcs_ref as pr
from pcs_oracle._answer.averages import mean_of
from pcs_oracle._answer.diagnosis.flaws import TERMS, Flaw
from pcs_oracle._answer.diagnosis.model import (
    entropy_of,
    model_size,
    model_terms,
    through_the_scale,
)
from pcs_oracle._answer.readings import Reading, ScoredReading
from pcs_oracle._answer.trial import Numbers, Trial
from pcs_oracle._common.arrays import Array

PAIRS = 2**20  # the largest `model_size` at which two flaws in the scoring are tried together
MOST_CALLS = 8  # of those that were averaged, on which a flaw is modelled
NUDGE = 0.05  # dB


def informative(reading: Reading) -> set[str]:
    """The kinds of number in it. A gradient of zeros stands in for none."""
    given = reading.found.keys() & TERMS.keys()
    return {kind for kind in given if kind == "value" or reading.found[kind].any()}


def right_terms(reading: Reading) -> Numbers:
    """Stacked as in TERMS, and in the form in which they are judged. They sum to the right numbers.

    What the model's grid misses goes into the part of the scores, and so does the difference of
    another right estimator that fits the answer.
    """
    if isinstance(reading, ScoredReading):
        terms = reading.terms
    else:
        terms = mean_of([_modelled(it, ()) for it in _samples(reading)])
    anchored = {}
    for kind in reading.found.keys() & TERMS.keys():
        right = (
            reading.plain[kind] if reading.plain and kind in reading.wrong else reading.right[kind]
        )
        anchored[kind] = terms[kind].copy()
        rest = np.where(np.isfinite(right), right - terms[kind].sum(axis=0), 0.0)
        anchored[kind][int(kind != "points_gradient")] += rest
    return anchored


def _samples(reading: Reading) -> list[Reading]:
    """One for each batch on which the right numbers stand."""
    return list(reading.calls) if reading.calls and reading.trial.batch is not None else [reading]


def change_by(reading: Reading, scoring: tuple[Flaw, ...], plain: Numbers) -> Numbers | None:
    """Of the terms, by flaws in the scoring; None where this trial can say nothing about those.

    plain is `modelled_terms` without a flaw.
    """
    size = model_size(reading.trial)
    if size == np.inf or (len(scoring) > 1 and size > PAIRS):
        return None
    flawed = modelled_terms(reading, scoring)
    return {kind: flawed[kind] - plain[kind] for kind in flawed}


def modelled_terms(reading: Reading, scoring: tuple[Flaw, ...]) -> Numbers:
    return mean_of([_modelled(it, scoring) for it in _samples(reading)[:MOST_CALLS]])


def _modelled(reading: Reading, scoring: tuple[Flaw, ...]) -> Numbers:
    trial = reading.trial
    if model_size(trial) < np.inf:
        terms = model_terms(trial, dict(scoring), set(reading.found))
    else:
        terms = _without_a_model(reading)
    return terms | {"gradient": trial.along_simplex(terms["gradient"])}


def _without_a_model(reading: Reading) -> Numbers:
    """The entropy's terms, and those that follow from the slope in the SNR. The rest is 0."""
    trial, slope = reading.trial, 0.0
    if has_snr(trial) and reading.found.keys() - {"value"}:
        rise = value_at_offset(trial, NUDGE) - float(reading.right["value"])
        slope = rise / (NUDGE * np.log(10) / 20)
    entropy, entropy_term = entropy_of(trial, bitwise=False)
    in_p, in_points = through_the_scale(trial, slope, trial.p)
    terms = {
        "value": np.array([entropy, 0.0]),
        "gradient": np.array([entropy_term, 0 * trial.p, 0 * trial.p, *in_p]),
        "points_gradient": np.array([0 * trial.points, *in_points]),
    }
    if trial.batch is not None and isinstance(estimate := trial.solve(), pr.Estimate):
        terms["gradient"] = np.nan_to_num(list(vars(estimate.terms).values()), posinf=0, neginf=0)
    return terms


def has_snr(trial: Trial) -> bool:
    return type(trial.channel) in (pr.AWGN, pr.Fiber) and abs(trial.channel.snr_db) < 100


def value_at_offset(trial: Trial, offset: float) -> float:
    """With the SNR higher by so many dB, and the matched demapper."""
    channel = replace(trial.channel, snr_db=trial.channel.snr_db + offset)
    return replace(trial, channel=channel, demapper=None).solve().value


@dataclass(frozen=True)
class Rows:
    """Numbers of one kind and their terms, weighted so that a norm is a typical size in bit."""

    found: Array
    terms: Array
    tolerance: Array

    def squares(self, predicted: Array) -> Array:
        """Of what each prediction leaves unexplained, beyond the tolerance."""
        return (np.maximum(np.abs(predicted - self.found) - self.tolerance, 0) ** 2).sum(axis=-1)


def rows_of(reading: Reading, kind: str, terms: Array) -> Rows:
    weight = reading.weights(kind)
    used = weight > 0
    found, tolerance = (np.asarray(it[kind])[used] for it in (reading.found, reading.tolerance))
    return Rows(found * weight[used], terms[:, used] * weight[used], tolerance * weight[used])
