"""Fit the answers with the reference's terms, and name the factors that come out.

A wrong unit or sign, or a lost term, is a factor on some terms. Other mistakes change the terms
themselves, so the fit is tried again on the terms that those would give.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from pcs_oracle import _model
from pcs_oracle._mistakes import CURES, TERMS, Flaw, named_factors, scoring_flaws
from pcs_oracle._settings import Array
from pcs_oracle._trial import Numbers, Reading

SLACK = 2e-3  # bit that may stay unexplained, as by an epsilon; a tenth of it for a few numbers
PAIRS = 2**20  # the largest `_model.size` at which two flaws in the scoring are tried together


@dataclass(frozen=True)
class Fit:
    """Mistakes that explain the answers, but for a misfit in bit."""

    names: tuple[str, ...]
    misfit: float
    rescored: int  # how many of them are flaws in the scoring


@dataclass(frozen=True)
class _Rows:
    """Numbers of one kind and their terms, weighted so that a norm is a typical size in bit."""

    kind: str
    found: Array
    terms: Array
    tolerance: Array

    def misfit(self, factors: Array) -> Array:
        beyond = np.maximum(np.abs(factors @ self.terms - self.found) - self.tolerance, 0)
        return np.sqrt((beyond**2).sum(axis=-1))


def informative(reading: Reading) -> set[str]:
    """The kinds of number in it. A gradient of zeros stands in for none."""
    return {kind for kind, found in reading.found.items() if kind == "value" or found.any()}


def _terms(reading: Reading, scoring: tuple[Flaw, ...]) -> Numbers | None:
    """None where this trial can say nothing about these flaws."""
    if reading.terms is not None:
        return reading.terms
    trial, size = reading.trial, _model.size(reading.trial)
    if size < np.inf and (len(scoring) < 2 or size <= PAIRS):
        return _model.model_terms(trial, dict(scoring), informative(reading))
    if scoring:
        return None
    entropy, gradient = _model.entropy_of(trial, bitwise=False)
    terms = {}
    for kind, right in reading.right.items():  # all but the entropy as one term
        first = {"value": entropy, "gradient": gradient}.get(kind, right)
        terms[kind] = np.array([first, right - first, *(0 * right for _ in TERMS[kind][2:])])
    return terms


def _rows(reading: Reading, terms: Numbers, flaws: set[str]) -> Iterator[_Rows]:
    trial, measured = reading.trial, reading.terms is not None
    for kind in informative(reading):
        parts, weight = terms[kind].copy(), np.ones_like(reading.found[kind])
        first = int(kind != "points_gradient")  # the first term that is not the entropy's
        if "mean_over_bits" in flaws:
            parts[first:] /= np.asarray(trial.constellation.labels).shape[1]
        if "bitwise_entropy" in flaws and first:
            value, gradient = _model.entropy_of(trial, bitwise=True)
            if kind == "gradient" and measured:
                continue
            parts[0] = value if kind == "value" else gradient
        if kind == "gradient" and not measured:
            parts, weight = trial.along_simplex(parts), np.sqrt(trial.p) * trial.judged
        elif kind == "points_gradient" and not measured:
            weight *= np.sqrt((trial.points**2).sum(axis=1).mean())
        tolerance = reading.tolerance[kind]
        if trial.batch is None and not measured:  # the model's grid; kinks slow its convergence
            tolerance = tolerance + (
                (3e-3 if kind == "value" else 3e-2) if "max_log" in flaws else 1e-4
            )
        used = weight > 0
        found, tolerance = (
            np.asarray(it)[used] * weight[used] for it in (reading.found[kind], tolerance)
        )
        yield _Rows(kind, found, parts[:, used] * weight[used], tolerance)


def diagnose(readings: list[Reading]) -> list[Fit]:
    """The smallest sets of mistakes that fit about as well as any; more than one is a tie."""
    readings = sorted(readings, key=lambda reading: len(reading.trial.p))  # the cheap ones first
    settings, terms = readings[0].trial.settings, cache(_terms)
    numbers = sum(reading.found[kind].size for reading in readings for kind in informative(reading))
    slack, most = (SLACK, len(CURES)) if numbers > 3 else (SLACK / 10, 1)  # few fit by chance
    names, factors = named_factors()

    def fits(scoring: tuple[Flaw, ...], assembly: tuple[str, ...]) -> list[Fit]:
        flaws = {*dict(scoring), *assembly}
        alive, misfit, tested = np.arange(len(names)), np.zeros(len(names)), False
        for reading in readings:
            if (parts := terms(reading, scoring)) is None:
                continue
            for rows in _rows(reading, parts, flaws):
                misfit[alive] = np.maximum(misfit[alive], rows.misfit(factors[rows.kind][alive]))
                alive, tested = alive[misfit[alive] <= slack], True
            if not len(alive):
                break
        sets = [
            (tuple(n for n in CURES if n in flaws or n in names[k]), k) for k in alive if tested
        ]
        return [Fit(each, misfit[k], len(scoring)) for each, k in sets if len(each) <= most]

    own_scores = any(reading.terms is not None for reading in readings)
    candidates = [] if own_scores else scoring_flaws(settings)
    bitwise = ("bitwise_entropy", "mean_over_bits") if settings.metric == "bmi" else ()
    assemblies = [it for count in range(3) for it in combinations(bitwise, count)]
    found: list[Fit] = []
    for count in range(min(most, 2) + 1):
        if count == 2 and any(fit.misfit == 0 for fit in found):
            break
        for scoring in combinations(candidates, count):
            if len(dict(scoring)) == count:
                try:
                    with np.errstate(all="ignore"):  # a flaw may overflow; then it does not fit
                        found += [fit for each in assemblies for fit in fits(scoring, each)]
                except ValueError:  # or it may lead to a channel that cannot be
                    continue
    least = min((fit.misfit for fit in found), default=0.0)
    good = sorted((fit for fit in found if fit.misfit <= 10 * least), key=lambda fit: -fit.misfit)
    fewest = min(((len(fit.names), fit.rescored) for fit in good), default=None)
    return list(
        {fit.names: fit for fit in good if (len(fit.names), fit.rescored) == fewest}.values()
    )


def least_squares(readings: list[Reading], kind: str) -> tuple[dict[str, float], float] | None:
    """The best factor on each term that shows, and the misfit; None if the numbers are too few."""
    with np.errstate(all="ignore"):
        found = [rows for it in readings for rows in _rows(it, _terms(it, ()) or {}, set())]
    blocks = [rows for rows in found if rows.kind == kind]
    if not blocks:
        return None
    terms, answers = np.hstack([b.terms for b in blocks]), np.hstack([b.found for b in blocks])
    shows = np.abs(terms).max(axis=1) > np.median(np.hstack([b.tolerance for b in blocks]))
    freedom = len(answers) - len(blocks) * (kind == "gradient")
    if not np.isfinite(terms).all() or not 0 < shows.sum() < freedom:
        return None
    factors = np.ones(len(terms))
    factors[shows] += np.linalg.lstsq(terms[shows].T, answers - terms.sum(axis=0), rcond=1e-9)[0]
    named = {
        name: float(f) for name, f, shown in zip(TERMS[kind], factors, shows, strict=True) if shown
    }
    return named, max(float(rows.misfit(factors)) for rows in blocks)
