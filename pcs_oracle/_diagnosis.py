"""Fit the answers with the reference's terms, and name the factors that come out.

A wrong unit or sign, or a lost term, is a factor on some terms. Other mistakes change the terms
themselves, so the fit is tried again on the terms that those would give.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pcs_oracle import _model
from pcs_oracle._mistakes import CURES, TERMS, Flaw, named_factors, scoring_flaws
from pcs_oracle._settings import Array
from pcs_oracle._trial import Numbers, Reading

SLACK = 2e-3  # bit that may stay unexplained, as by an epsilon
FEW = 3  # so few numbers fit by chance; they get one mistake, and a tenth of the slack
BITWISE = ("bitwise_entropy", "mean_over_bits")  # they change terms, but need no new scores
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
    given = reading.found.keys() & TERMS.keys()
    return {kind for kind in given if kind == "value" or reading.found[kind].any()}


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
    for kind in informative(reading):  # all but the entropy as one term
        right = reading.right[kind]
        first = {"value": entropy, "gradient": gradient}.get(kind, right)
        terms[kind] = np.array([first, right - first, *(0 * right for _ in TERMS[kind][2:])])
    return terms


def _grid_error(kind: str, flaws: set[str]) -> float:
    """Of the model's exact rates, in bit. The kinks of max-log slow their convergence."""
    if "max_log" not in flaws:
        return 1e-4
    return 3e-3 if kind == "value" else 3e-2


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
        if trial.batch is None and not measured:
            tolerance = tolerance + _grid_error(kind, flaws)
        used = weight > 0
        found, tolerance = (
            np.asarray(it)[used] * weight[used] for it in (reading.found[kind], tolerance)
        )
        yield _Rows(kind, found, parts[:, used] * weight[used], tolerance)


def diagnose(readings: list[Reading]) -> list[Fit]:
    """The smallest sets of mistakes that fit about as well as any; more than one is a tie."""
    readings = [reading for reading in readings if informative(reading)]
    readings.sort(key=lambda reading: len(reading.trial.p))  # the cheap ones rule out most
    if not readings:
        return []
    numbers = sum(reading.found[kind].size for reading in readings for kind in informative(reading))
    few = numbers <= FEW
    own_scores = any(reading.terms is not None for reading in readings)
    flaws = [] if own_scores else scoring_flaws(readings[0].trial.settings)

    fits: list[Fit] = []
    for count in (0, 1) if few else (0, 1, 2):
        if count == 2 and any(fit.misfit == 0 for fit in fits):
            break
        for scoring in combinations(flaws, count):
            if len(dict(scoring)) == count:  # and not one mistake made in two ways
                fits += _fits_with(readings, scoring, SLACK / 10 if few else SLACK)
    return _simplest([fit for fit in fits if len(fit.names) <= 1 or not few])


def _fits_with(readings: list[Reading], scoring: tuple[Flaw, ...], slack: float) -> list[Fit]:
    """Every set of mistakes that holds these flaws in the scoring, and fits within the slack."""
    names, factors = named_factors()
    bitwise = BITWISE if readings[0].trial.settings.metric == "bmi" else ()
    subsets = [it for count in range(3) for it in combinations(bitwise, count)]
    # For each subset, the misfit of each row of factors; infinite once the row is ruled out.
    misfits, tested = np.zeros((len(subsets), len(names))), False
    for reading in readings:
        with np.errstate(all="ignore"):  # a flaw may overflow; then it does not fit
            try:
                terms = _terms(reading, scoring)
            except ValueError:  # or it may lead to a channel that cannot be
                return []
            if terms is None:
                continue
            for subset, misfit in zip(subsets, misfits, strict=True):
                for rows in _rows(reading, terms, {*dict(scoring), *subset}):
                    alive = misfit <= slack
                    worst = np.maximum(misfit[alive], rows.misfit(factors[rows.kind][alive]))
                    misfit[alive], tested = np.where(worst <= slack, worst, np.inf), True
        if not (misfits <= slack).any():
            return []
    fits = []
    for j, k in np.argwhere((misfits <= slack) & tested):
        made = {*dict(scoring), *subsets[j], *names[k]}
        fits.append(Fit(tuple(name for name in CURES if name in made), misfits[j, k], len(scoring)))
    return fits


def _simplest(fits: list[Fit]) -> list[Fit]:
    """Of those within ten times the least misfit, the ones with the fewest mistakes."""
    least = min((fit.misfit for fit in fits), default=0.0)
    good = sorted((fit for fit in fits if fit.misfit <= 10 * least), key=lambda fit: -fit.misfit)
    fewest = min(((len(fit.names), fit.rescored) for fit in good), default=None)
    simplest = {fit.names: fit for fit in good if (len(fit.names), fit.rescored) == fewest}
    return list(simplest.values())


def least_squares(readings: list[Reading], kind: str) -> tuple[dict[str, float], float] | None:
    """The best factor on each term that shows, and the misfit; None if the numbers are too few."""
    with np.errstate(all="ignore"):
        found = [
            rows
            for it in readings
            if informative(it)
            for rows in _rows(it, _terms(it, ()) or {}, set())
        ]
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
