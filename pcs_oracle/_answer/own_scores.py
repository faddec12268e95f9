"""Judge code whose demapper is its own, from the scores that it gave the samples.

The value, the entropy term and the sampling term follow from the scores. The rest of a gradient
is the derivative of the scores themselves, which differences measure along a few directions.
Whether the scores belong to the case's channel is left to _transmitter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2
from pcs_oracle._answer.calls import Function, NoAnswer, ask_for_samples
from pcs_oracle._answer.readings import Reading, ScoredReading
from pcs_oracle._answer.trial import Numbers, Trial, trial_of
from pcs_oracle._cases import Case, changed, scale_of
from pcs_oracle._common.arrays import Array, conjugated, surprisal

Path = Callable[[float], Case]  # the case at some distance from the one under test


class _Difference(NamedTuple):
    """Its two steps, relative; and the relative rounding of a score that they allow for."""

    sizes: tuple[float, float]
    rounding: float


class _Slope(NamedTuple):
    """The derivative of sum omega g along a path, in bit; its error; and the step it took.

    size: the same sum over the scores' slopes without their signs.
    """

    value: float
    size: float
    error: float
    step: _Difference


FINE, COARSE = _Difference((1e-7, -1e-7), 1e-15), _Difference((1e-3, -1e-3), 2e-7)
ONE_SIDED = _Difference((4e-4, 1e-4), 2e-7), _Difference((-4e-4, -1e-4), 2e-7)
BLURRED = 0.2  # bit; a slope that is less certain is of no use
MOST_FLIPS = 0.1  # the share of its own draws that may change under a step


@dataclass(frozen=True)
class _Probe:
    """The code under test near one case. omega weighs its scores, in bit."""

    function: Function
    case: Case
    trial: Trial
    sent: Array
    omega: Array
    scores: Array

    def changes(self, case: Case) -> Array:
        """Of each score, from the case under test to this one; NaN where its draw flipped."""
        answer = ask_for_samples(self.function, case)
        same = answer["indices"] == self.sent
        if same.mean() < 1 - MOST_FLIPS:
            raise NoAnswer(
                "its indices jump between nearly equal cases; draw the same ones in every call, or "
                "use check_loss or check_step"
            )
        return np.where(same, _checked_scores(answer, self.omega) - self.scores, np.nan)

    def difference(self, path: Path, step: _Difference) -> _Slope:
        """Even at a kink, the slope is between the two sides'.

        A sample whose draw flips on one side takes the other side's slope, and is in doubt by as
        much. One that flips on both is in doubt by the largest slope of any.
        """
        sides = np.array([self.changes(path(size)) / size for size in step.sizes])
        valid, sides = (~np.isnan(sides)).sum(axis=0), np.nan_to_num(sides)
        doubt = np.where(valid > 0, np.abs(sides[0] - sides[1]), np.abs(sides).max())
        doubt += step.rounding * (1 + np.abs(self.scores)) / abs(step.sizes[1])
        slopes = sides.sum(axis=0) / np.maximum(valid, 1)
        change, size, error = np.array([slopes, np.abs(slopes), doubt]) @ self.omega
        return _Slope(float(change), float(size), float(error), step)

    def slope(self, path: Path) -> _Slope:
        slope = self.difference(path, COARSE)
        for step in ONE_SIDED:  # under batch normalisation, a draw that flips moves every score
            if slope.error > BLURRED / 10:
                slope = min(slope, self.difference(path, step), key=lambda it: it.error)
        if self.trial.settings.precision == "float64":  # though a part may be float32 all the same
            finer = self.difference(path, FINE)
            agrees = abs(finer.value - slope.value) <= slope.error + finer.error
            if finer.error < slope.error and agrees:
                slope = finer
        if slope.error > BLURRED:
            raise NoAnswer(
                "its scores jump between nearly equal cases, as from noise of its own, dropout, or "
                'symbols of its own that it does not return as "indices". check_loss and '
                "check_step take such code"
            )
        return slope

    def moved(self, field: str, direction: Array | float, distance: float) -> Case:
        place = getattr(self.case, field) + distance * direction
        return changed(self.case, self.trial.settings, **{field: place})

    def split_slope(self, field: str, direction: Array, *, is_direct: bool = True) -> Array:
        """The slope's direct part, those through the scale and the fibre's noise, and their error.

        is_direct: whether there may be a direct part at all.
        """
        path = partial(self.moved, field, direction)
        total, noise, direct = self.slope(path), 0.0, 0.0
        if log_sigma := self.trial.log_sigma:
            of_sigma = log_sigma.in_p if field == "p" else log_sigma.in_points
            noise = self.in_log_sigma * float((of_sigma * direction).sum())
        if is_direct:
            direct = self.at_fixed_scale(path, total.step).value - noise
        return np.array([direct, total.value - direct - noise, noise, total.error])

    @cached_property
    def in_log_sigma(self) -> float:
        return self.slope(partial(self.moved, "snr_db", -20 / np.log(10))).value

    def at_fixed_scale(self, path: Path, step: _Difference) -> _Slope:
        return self.difference(lambda distance: self._same_outputs(path(distance)), step)

    def uses_prior(self) -> bool | None:
        """Whether the scores follow a change of p that leaves y as it is. None if there is none."""
        p, log_sigma = self.case.p, self.trial.log_sigma
        fixed = [np.ones(len(p)), (self.case.points**2).sum(axis=1), *(log_sigma or ())[:1]]
        kept = (p * np.array(fixed)).T
        way = np.random.default_rng(len(p)).standard_normal(len(p)) * (p > 0)
        way -= kept @ np.linalg.lstsq(kept, way)[0]
        if np.abs(way).max() < 1e-6:
            return None
        slope = self.slope(partial(self.moved, "p", p * way / np.abs(way).max()))
        return slope.size > slope.error

    def _same_outputs(self, case: Case) -> Case:
        """With the noise that undoes what the change does to y through the scale."""
        if case.snr_db is None:
            return case
        growth = scale_of(case) - scale_of(self.case)
        return replace(case, noise=case.noise - growth * self.points_in_noise(case))

    def points_in_noise(self, case: Case) -> Array:
        """Each sample's c over the noise's standard deviation."""
        trial = self.trial if case.eta_ratio is None else trial_of(case, self.trial.settings)
        return case.points[self.sent] / trial.memoryless.output_window(case.points)[2]


def _checked_scores(answer: Numbers, omega: Array) -> Array:
    if "scores" not in answer:
        raise NoAnswer("it gave scores in one call and none in the next")
    scores = np.where(omega > 0, answer["scores"], 0.0)
    if not np.isfinite(scores).all() or scores.max() > 1e-3:
        raise NoAnswer(
            f"its scores run from {scores.min():.3g} to {scores.max():.3g}; a score is the finite "
            "logarithm of a probability, the negative of a cross-entropy",
            mistake="unnormalized_scores" if scores.max() > 1e-3 else None,
        )
    return scores


def _simplex_directions(p: Array, *leads: Array) -> Array:
    """Changes of p that keep its sum: along each of some gradients, and one at random."""
    rows = np.array([*leads, np.random.default_rng(len(p)).standard_normal(len(p))])
    rows = np.where(p > 0, rows - (rows @ p)[:, None], 0.0)
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    return p * rows / np.where(sizes > 1e-9, sizes, np.inf)


def _points_direction(case: Case) -> Array:
    c, energy = case.points, (case.points**2).sum(axis=1)
    direction = np.random.default_rng(len(c)).standard_normal(c.shape) * np.sqrt(energy.mean())
    if case.constraint == "peak":  # the scale has a kink where several points tie for the peak
        direction[energy > 0.99 * energy.max()] = 0.0
    return direction


def _along_the_points(probe: _Probe, gradient: Array) -> Array | None:
    """sum_m c_m . (gradient in c_m) is 0 for code that normalises its points, with any demapper.

    That needs no difference, so it is exact even in float32. The result is as from `split_slope`,
    or None for code that does not normalise.
    """
    case = probe.case
    if case.constraint not in ("average", "peak"):
        return None
    doubled = np.nan_to_num(np.abs(probe.changes(replace(case, points=2 * case.points))))
    if doubled.max() > 1e-3:  # less than that is from an epsilon
        return None
    growing = scale_of(case) * probe.points_in_noise(case)
    d_log_scale = probe.difference(partial(probe.moved, "noise", growing), COARSE)
    parts = case.points * gradient
    error = probe.trial.unit * (np.abs(parts).sum() + d_log_scale.size) + 10 * probe.omega @ doubled
    # A graph without the scale shows that part more exactly than a difference does.
    is_lost = abs(parts.sum()) > error and abs(parts.sum() - d_log_scale.value) <= d_log_scale.error
    direct = parts.sum() if is_lost else d_log_scale.value
    return np.array([direct, -direct, 0.0, error])


def _slopes_along_p(probe: _Probe) -> list[_Slope]:
    """Two candidates for the scores' derivative along p, in a graph that never normalises p.

    Where the scores move with the sum of p, it is measured. Otherwise the code divides by that
    sum, and may have detached it. Then ln s falls by half as much as the sum grows, which changes
    y for a demapper that sees y alone, and acts like the SNR on one that is matched.
    """
    case = probe.case
    measured = probe.slope(partial(probe.moved, "p", case.p))
    if case.constraint != "average" or abs(measured.value) > measured.error:
        return [measured, measured]
    shrinking = -scale_of(case) * probe.points_in_noise(case) / 2
    return [
        probe.slope(partial(probe.moved, "noise", shrinking)),
        probe.slope(partial(probe.moved, "snr_db", -10 / np.log(10))),
    ]


def read_with_scores(function: Function, case: Case, trial: Trial, answer: Numbers) -> Reading:
    p, sent = case.p, answer.get("indices", case.indices)
    estimator = trial.estimators[trial.estimator]
    omega = estimator.sample_weights * (p[sent] > 0)
    scores = _checked_scores(answer, omega)
    probe = _Probe(function, case, trial, sent, omega / LN2, scores)
    found: Numbers = {}
    terms: Numbers = {}
    errors: Numbers = {}
    entropy, ways, conjugate, uses_prior = surprisal(p) / LN2, np.zeros((0, len(p))), None, None
    sampling = estimator.kappa * estimator.symbols.means(scores) / LN2

    if "value" in answer:
        found["value"], errors["value"] = answer["value"], np.array(0.0)
        terms["value"] = np.array([pr.entropy(p), probe.omega @ scores])
    if "gradient" in answer:
        ways = _simplex_directions(p * trial.judged / (p * trial.judged).sum(), sampling, entropy)
        uses_prior = probe.uses_prior()
        slopes = [probe.split_slope("p", way, is_direct=uses_prior is not False) for way in ways]
        *parts, errors["gradient"] = np.transpose(slopes)
        found["gradient"] = ways @ np.where(p > 0, answer["gradient"], 0.0)
        terms["gradient"] = np.array([ways @ entropy, ways @ sampling, *parts])
    if "points_gradient" in answer:
        gradient, moves = answer["points_gradient"], [_points_direction(case)]
        slopes = [probe.split_slope("points", moves[0])]
        if (radial := _along_the_points(probe, gradient)) is not None:
            moves, slopes = [*moves, case.points], [*slopes, radial]
        *parts, errors["points_gradient"] = np.transpose(slopes)
        found["points_gradient"] = np.einsum("kmd,md->k", moves, gradient)
        conjugate = np.einsum("kmd,md->k", moves, conjugated(gradient))
        terms["points_gradient"] = np.array(parts)

    unit, accepted = trial.unit, trial.settings.tolerance
    right = {kind: parts.sum(axis=0) for kind, parts in terms.items()}
    tolerance = {
        kind: unit * (1 + np.abs(parts).sum(axis=0)) + errors[kind] + accepted
        for kind, parts in terms.items()
    }
    if "points_gradient" in answer:  # the sum along the points has no rounding but its own
        tolerance["points_gradient"][1:] = errors["points_gradient"][1:] + accepted + unit**2
    if "along_p" in answer:
        found["along_p"], right["along_p"] = answer["along_p"], np.zeros(3)
        margin = unit * (3 + p @ (entropy + np.abs(sampling))) + accepted
        tolerance["along_p"] = np.full(3, margin)
        if trial.settings.parameter == "weights" and abs(answer["along_p"]) > margin:
            for k, slope in enumerate(_slopes_along_p(probe), 1):  # for the paper's (3)
                right["along_p"][k] = p @ (entropy + sampling) - 1 / LN2 + slope.value
                tolerance["along_p"][k] += slope.error + unit * abs(slope.value)
    return ScoredReading(
        trial,
        found,
        right,
        tolerance,
        sampling=sampling,
        terms=terms,
        directions=ways,
        conjugate=conjugate,
        uses_prior=bool(uses_prior),
    )
