"""What can still be said about answers that no known mistake explains."""

from dataclasses import replace

import numpy as np
import scipy

from pcs_oracle._diagnosis import SLACK, informative, least_squares
from pcs_oracle._settings import Array
from pcs_oracle._trial import Reading, Trial

STRAIGHT_THROUGH = (
    "The gradient is biased. That is typical of a straight-through estimator, such as "
    "Gumbel-softmax. Detach the draw, and add each symbol's mean score to its entry of the "
    "gradient; or use importance weights."
)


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


def multiple(readings: list[Reading], kind: str) -> str | None:
    """A sentence on the factor, if in each case this gradient is a multiple of the right one."""
    factors: dict[Trial, float] = {}
    for reading in (it for it in readings if kind in informative(it)):
        used = np.isfinite(reading.right[kind] + reading.found[kind])
        found, right, tolerance = (
            it[kind][used] for it in (reading.found, reading.right, reading.tolerance)
        )
        if (np.abs(right) > 10 * tolerance).any():
            weighted = right / tolerance**2
            factor = float(found @ weighted / (right @ weighted))
            if (np.abs(found - factor * right) > 2 * max(abs(factor), 1) * tolerance).any():
                return None
            if len(found) > 2:  # one or two numbers of a sum of 0 are always a multiple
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


def _traits(trial: Trial) -> dict[str, bool]:
    energy = (trial.points**2).sum(axis=1)
    real = trial.points.shape[1] == 1
    return {
        "uniform p": np.ptp(trial.p) < 1e-12,
        "real points": real,
        "complex points": trial.points.shape[1] == 2,
        "points of equal energy": np.ptp(energy) <= 1e-9 * energy.max(),
        "a batch whose composition is p": np.abs(trial.p - trial.q).max() < 1e-12,
        "no zeros in p": bool(trial.p.all()),
        f"{len(trial.p)} points": True,
    }


def what_they_share(agreeing: list[Trial], others: list[Trial]) -> str:
    """Describe the agreeing cases by traits that the others lack, and the rest by name."""
    largest = max(len(trial.p) for trial in agreeing)
    if len(agreeing) > 1 and largest < min(len(trial.p) for trial in others):
        return f"the cases with at most {largest} points"
    common = {trait for trial in others for trait, holds in _traits(trial).items() if holds}
    groups: dict[str, set[Trial]] = {}
    for trial in agreeing:
        for trait, holds in _traits(trial).items():
            if holds and trait not in common:
                groups.setdefault(trait, set()).add(trial)
    parts, left = [], set(agreeing)
    for trait, group in sorted(groups.items(), key=lambda it: (-len(it[1]), it[0][0].isdigit())):
        if group & left:
            parts.append(f"the case{'s' if len(group) > 1 else ''} with {trait}")
            left -= group
    return " and ".join(parts + [trial.name for trial in agreeing if trial in left])
