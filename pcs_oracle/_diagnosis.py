"""Fit the answers with the reference's terms, and name the factors that come out.

A wrong unit or sign, or a lost term, is a factor on some terms. Other mistakes change the terms
themselves, so the fit is tried again on the terms that those would give. Where no known mistake
fits, a factor, a conjugate or an offset of the SNR may still give a clue.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import scipy

from pcs_oracle._mistakes import (
    CURES,
    TERMS,
    Flaw,
    entropy_of,
    model_size,
    model_terms,
    named_factors,
    scoring_flaws,
)
from pcs_oracle._settings import Array
from pcs_oracle._trial import Numbers, Reading, Trial

SLACK = 2e-3  # bit that may stay unexplained, as by an epsilon
FEW = 3  # so few numbers fit by chance; they get one mistake, and a tenth of the slack
CLEARLY = 3.0  # a plain factor that leaves this many times less unexplained rules a name out ...
EXPLAINED = 0.01  # ... unless the name leaves no more than this share of the difference
PAIRS = 2**20  # the largest `model_size` at which two flaws in the scoring are tried together


@dataclass(frozen=True)
class Fit:
    """Mistakes that explain the answers, but for a misfit in bit."""

    names: tuple[str, ...]
    misfit: float
    rescored: int  # how many of them change terms; factors on the terms are the simpler cause


@dataclass(frozen=True)
class _Rows:
    """Numbers of one kind and their terms, weighted so that a norm is a typical size in bit."""

    kind: str
    found: Array
    terms: Array
    tolerance: Array

    def squares(self, factors: Array) -> Array:
        """Of all that the factors leave unexplained, whether it is tolerated or not."""
        return ((factors @ self.terms - self.found) ** 2).sum(axis=-1)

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
    trial, size = reading.trial, model_size(reading.trial)
    if size < np.inf and (len(scoring) < 2 or size <= PAIRS):
        return model_terms(trial, dict(scoring), informative(reading))
    if scoring:
        return None
    entropy, gradient = entropy_of(trial, bitwise=False)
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
            value, gradient = entropy_of(trial, bitwise=True)
            parts[0] = value if kind == "value" else reading.as_judged(gradient)
        if "uniform_entropy" in flaws and first:
            parts[0] = np.log2(len(trial.p)) if kind == "value" else 0.0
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
    limits = {kind: _left_by_a_factor(readings, kind) for kind in TERMS if kind != "value"}
    for count in (0, 1) if few else (0, 1, 2):
        if count == 2 and any(fit.misfit == 0 for fit in fits):
            break
        for scoring in combinations(flaws, count):
            if len(dict(scoring)) == count:  # and not one mistake made in two ways
                fits += _fits_with(readings, scoring, SLACK / 10 if few else SLACK, limits)
    return _simplest([fit for fit in fits if len(fit.names) <= 1 or not few])


def _plain_rows(readings: list[Reading], kind: str) -> list[_Rows]:
    """With the terms of right code."""
    given = [it for it in readings if kind in informative(it)]
    with np.errstate(all="ignore"):
        every = [rows for it in given for rows in _rows(it, _terms(it, ()) or {}, set())]
    return [rows for rows in every if rows.kind == kind]


def _left_by_a_factor(readings: list[Reading], kind: str) -> float:
    """The most `squares` that a name may leave of a gradient, given what a plain factor leaves."""
    blocks = _plain_rows(readings, kind)
    if sum(rows.found.size for rows in blocks) <= FEW:
        return np.inf
    right, found = (
        np.hstack([it.terms.sum(axis=0) for it in blocks]),
        np.hstack([it.found for it in blocks]),
    )
    if not (np.isfinite(right @ found) and right.any()):
        return np.inf
    factor = found @ right / (right @ right)
    if abs(factor - 1) < 0.01:  # that is a small error
        return np.inf
    left, difference = np.linalg.norm([factor * right - found, right - found], axis=1)
    return float(CLEARLY * left + EXPLAINED * difference) ** 2


def _fits_with(
    readings: list[Reading], scoring: tuple[Flaw, ...], slack: float, limits: dict[str, float]
) -> list[Fit]:
    """Every set of mistakes that holds these flaws in the scoring, and fits within the slack."""
    names, factors = named_factors()
    # These mistakes change terms, but need no new scores.
    entropies, reductions = ["", "uniform_entropy"], [""]
    if readings[0].trial.settings.metric == "bmi":
        entropies, reductions = [*entropies, "bitwise_entropy"], ["", "mean_over_bits"]
    subsets = [{*it} - {""} for it in product(entropies, reductions)]
    # For each subset, the misfit of each row of factors; infinite once the row is ruled out.
    misfits, tested = np.zeros((len(subsets), len(names))), False
    squares = {kind: np.zeros_like(misfits) for kind in TERMS}
    for reading in readings:
        with np.errstate(all="ignore"):  # a flaw may overflow; then it does not fit
            try:
                terms = _terms(reading, scoring)
            except ValueError:  # or it may lead to a channel that cannot be
                return []
            if terms is None:
                continue
            for j in np.flatnonzero((misfits <= slack).any(axis=1)):
                for rows in _rows(reading, terms, {*dict(scoring), *subsets[j]}):
                    alive = misfits[j] <= slack
                    worst = np.maximum(misfits[j, alive], rows.misfit(factors[rows.kind][alive]))
                    misfits[j, alive], tested = np.where(worst <= slack, worst, np.inf), True
                    if (alive := misfits[j] <= slack).any():
                        squares[rows.kind][j, alive] += rows.squares(factors[rows.kind][alive])
        for kind, limit in limits.items():
            misfits[squares[kind] > limit] = np.inf
        if not (misfits <= slack).any():
            return []
    fits = []
    for j, k in np.argwhere((misfits <= slack) & tested):
        made = {*dict(scoring), *subsets[j], *names[k]}
        rescored = len(scoring) + ("uniform_entropy" in made)
        fits.append(Fit(tuple(name for name in CURES if name in made), misfits[j, k], rescored))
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
    blocks = _plain_rows(readings, kind)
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


# Clues


def clues(readings: list[Reading], kind: str) -> list[str]:
    """About one kind of number, which is wrong."""
    if kind == "value" and (offset := _snr_offset(readings)) is not None:
        return [f"The values are those of an SNR that is off by {offset:+.4g} dB."]
    if not (fit := least_squares(readings, kind)):
        return []
    factors, misfit = fit
    listed = ", ".join(f"{name} {round(f, 4) + 0:g}" for name, f in factors.items())
    verdict = "explain it" if misfit <= SLACK else f"still miss it by {misfit:.2g} bit"
    return [f"The best factors on the terms of the {kind} {verdict}: {listed}."]


def is_conjugate(readings: list[Reading]) -> bool:
    """Whether the points' gradient is wrong, and its conjugate is right in every case."""
    given = [it for it in readings if it.conjugate is not None]
    mended = (replace(it, found={"points_gradient": np.asarray(it.conjugate)}) for it in given)
    return any("points_gradient" in it.wrong for it in given) and not any(it.wrong for it in mended)


def multiple(readings: list[Reading], kind: str) -> str | None:
    """A sentence on the factor, if in each case this gradient is a multiple of the right one."""
    factors: dict[Trial, float] = {}
    for reading in (it for it in readings if kind in informative(it)):
        used = np.isfinite(reading.right[kind] + reading.found[kind])
        found, right, tolerance = (
            it[kind][used] for it in (reading.found, reading.right, reading.tolerance)
        )
        if (np.abs(right) > tolerance).any():
            weighted = right / tolerance**2
            factor = float(found @ weighted / (right @ weighted))
            if (np.abs(found - factor * right) > 2 * max(abs(factor), 1) * tolerance).any():
                return None
            # One or two numbers are always a multiple, and so is any that is tolerated.
            if len(found) > 2 and (kind in reading.wrong or (np.abs(right) > 10 * tolerance).any()):
                factors[reading.trial] = factor
    values = np.array(list(factors.values()))
    if not len(values) or np.allclose(values, 1, rtol=1e-4):
        return None
    cause = "Look for a sum in place of a mean, a unit, or a factor on the loss."
    if np.ptp(values) <= 0.02 * np.abs(values).max():
        return f"The {kind} is {np.median(values):.4g} times the right one. {cause}"
    span = f"{values.min():.4g} to {values.max():.4g}"
    return f"The {kind} is a multiple of the right one, {span} times it by the case. {cause}"


def may_be_straight_through(readings: list[Reading]) -> bool:
    """Whether a gradient that no mistake explains has a sampling term, but not the right one."""
    if not any("gradient" in it.wrong for it in readings) or multiple(readings, "gradient"):
        return False
    factors, misfit = least_squares(readings, "gradient") or ({}, np.inf)
    return misfit > SLACK or round(factors.get("sampling", 1), 2) not in (0, 1)


def _snr_offset(readings: list[Reading]) -> float | None:
    """The one shift of every SNR that explains the values, if there is one."""
    usable = [
        it
        for it in sorted(readings, key=lambda it: len(it.trial.p))[:8]
        if "value" in it.found and it.terms is None and it.trial.demapper is None
        if abs(getattr(it.trial.channel, "snr_db", np.inf)) < 100
    ]

    def errors(offset: Array) -> list[float]:
        return [_shifted(it.trial, offset[0]) - float(it.found["value"]) for it in usable]

    if not usable:
        return None
    best = scipy.optimize.least_squares(errors, [0.0], bounds=(-30, 30), max_nfev=20)
    left = np.abs(best.fun) - [it.tolerance["value"] for it in usable]
    return (
        float(best.x[0])
        if left.max() <= min(SLACK, np.abs(errors(0 * best.x)).max() / 30)
        else None
    )


def _shifted(trial: Trial, offset: float) -> float:
    channel = replace(trial.channel, snr_db=trial.channel.snr_db + offset)
    return replace(trial, channel=channel).solve().value
