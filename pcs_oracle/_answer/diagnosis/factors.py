"""Where no mistake explains the answers, a factor, a conjugate or an offset of the SNR may."""

from dataclasses import replace

import numpy as np
import scipy

from pcs_oracle._answer.diagnosis.flaws import TERMS
from pcs_oracle._answer.diagnosis.predictions import (
    Rows,
    has_snr,
    informative,
    right_terms,
    rows_of,
    value_at_offset,
)
from pcs_oracle._answer.readings import Reading, have_own_scores
from pcs_oracle._answer.trial import Trial
from pcs_oracle._common.arrays import Array, quietly

SMALL = 2e-3  # bit; an epsilon, a clip or a coarse quadrature causes errors up to this


def _plain_rows(readings: list[Reading], kind: str) -> list[Rows]:
    """With the terms of right code."""
    given = [it for it in readings if kind in informative(it)]
    return [rows_of(it, kind, right_terms(it)[kind]) for it in given]


def misfit(readings: list[Reading], kind: str) -> float:
    """Of the worst case, in bit and beyond the tolerance."""
    blocks = _plain_rows(readings, kind)
    return max(float(np.sqrt(it.squares(it.terms.sum(axis=0)))) for it in blocks)


def _term_factors(readings: list[Reading], kind: str) -> tuple[dict[str, float], float] | None:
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
    return named, max(float(np.sqrt(rows.squares(factors @ rows.terms))) for rows in blocks)


def clues(readings: list[Reading], kind: str) -> list[str]:
    """About one kind of number, which is wrong."""
    if kind == "value" and (offset := _snr_offset(readings)) is not None:
        return [f"The values are those of an SNR that is off by {offset:+.4g} dB."]
    if not (fit := _term_factors(readings, kind)):
        return []
    factors, left = fit
    listed = ", ".join(f"{name} {round(f, 4) + 0:g}" for name, f in factors.items())
    verdict = "explain it" if left <= SMALL else f"still miss it by {left:.2g} bit"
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


@quietly
def may_be_straight_through(readings: list[Reading]) -> bool:
    """Whether the values are right, and the gradient has a sampling term, but not the right one."""
    wrong = {kind for reading in readings for kind in reading.wrong}
    if "value" in wrong or "gradient" not in wrong or multiple(readings, "gradient"):
        return False
    factors, left = _term_factors(readings, "gradient") or ({}, np.inf)
    return left > SMALL or round(factors.get("sampling", 1), 2) not in (0, 1)


def _snr_offset(readings: list[Reading]) -> float | None:
    """The one shift of every SNR that explains the values, if there is one."""
    usable = [
        it
        for it in sorted(readings, key=lambda it: len(it.trial.p))[:8]
        if "value" in it.found and it.trial.demapper is None and has_snr(it.trial)
    ]

    def errors(offset: Array) -> list[float]:
        return [value_at_offset(it.trial, offset[0]) - float(it.found["value"]) for it in usable]

    if not usable or have_own_scores(readings):
        return None
    best = scipy.optimize.least_squares(errors, [0.0], bounds=(-30, 30), max_nfev=20)
    left = np.abs(best.fun) - [it.tolerance["value"] for it in usable]
    return (
        float(best.x[0])
        if left.max() <= min(SMALL, np.abs(errors(0 * best.x)).max() / 30)
        else None
    )
