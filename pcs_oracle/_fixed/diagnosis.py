"""Find the switches that explain a failure, and those that a pass has not ruled out.

A set of switches is the diagnosis if it leaves a hundredth of the difference that each of its
subsets leaves, the empty one included. Sets of one and of two are tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import Array
from pcs_oracle._fixed.answers import KINDS
from pcs_oracle._fixed.comparison import Comparison
from pcs_oracle._fixed.estimators import EXACT, WEIGHTS, omega_and_kappa
from pcs_oracle._fixed.nodes import samples_for, work_of
from pcs_oracle._fixed.switches import (
    AFTER_THE_SCORES,
    LOSES,
    Form,
    Switch,
    mean_scores,
    rate,
    switches,
)
from pcs_oracle._fixed.trial import Trial
from pcs_oracle._mistakes import CURES

STEP = 1e-30
SHARE = 1 / 100

# A few numbers lie within a hundredth of some mistake by chance. They must fit ten times as well,
# and get one name at most.
FEW_NUMBERS = 3

DIRECTIONS = 24  # along which a gradient is probed, in all cases together

# The largest work of a pass: that is made at all; for each pair of mistakes; after a pass.
MOST_WORK, MOST_FOR_PAIRS, MOST_AFTER_A_PASS = 2**24, 2**17, 2**18

Switches = tuple[Switch, ...]


@dataclass(eq=False)
class Probe:
    """One number of an answer: its value, or its gradient along a direction of about unit size.

    batch: what the pass runs on; None is a grid.
    """

    comparison: Comparison
    batch: pr.Batch | None
    kind: str
    direction: Array
    _scores: dict[Switches, Array] = field(default_factory=dict)

    @cached_property
    def p(self) -> Array:
        p = self.comparison.trial.p
        return p + 1j * STEP * self.direction if self.kind == "gradient" else p

    @cached_property
    def points(self) -> Array:
        points = self.comparison.trial.points
        return points + 1j * STEP * self.direction if self.kind == "points_gradient" else points

    def along(self, numbers: Array) -> float:
        return float(np.sum(np.where(self.direction, numbers, 0) * self.direction))

    @cached_property
    def found(self) -> float:
        return self.along(self.comparison.found[self.kind])

    @cached_property
    def tolerance(self) -> float:
        return float(np.linalg.norm(self.comparison.tolerance[self.kind] * self.direction))

    def forward(self, form: Form, chosen: Switches) -> float:
        """Return this number from the forward pass; NaN if the switches make no sense here."""
        trial = self.comparison.trial
        scoring = tuple(it for it in chosen if it.mistake not in AFTER_THE_SCORES)
        if scoring not in self._scores:
            try:
                scores = mean_scores(trial, self.batch, self.p, self.points, dict(scoring))
            except ValueError:  # such as a channel that cannot be
                scores = np.full(len(trial.p), np.nan)
            self._scores[scoring] = scores
        value = rate(trial, self.p, self._scores[scoring], dict(chosen), form)
        return value.real if self.kind == "value" else value.imag / STEP

    @cached_property
    def error(self) -> float:
        """What the pass misses of the reference, unless it runs on the very same samples."""
        if not self.comparison.trial.is_exact and self.batch is self.comparison.trial.batch:
            return 0.0
        right = self.along(self.comparison.right[self.kind])
        return right - self.forward(Form(self.comparison.estimator), ())

    def misfit(self, form: Form, chosen: Switches) -> float:
        """Return what these switches leave of the difference, beyond the tolerance."""
        difference = abs(self.found - self.forward(form, chosen) - self.error)
        beyond = difference - self.tolerance - 3 * abs(self.error)
        return np.inf if np.isnan(beyond) else max(beyond, 0.0)


class Probes:
    """The probes of some answers, with the cheap ones first. Forms share them where they can."""

    def __init__(self, comparisons: list[Comparison], most_work: int) -> None:
        batches = {it: samples_for(it.trial, most_work) for it in comparisons}
        work = {it: work_of(it.trial, batches[it]) for it in comparisons}
        self.batches = {it: batches[it] for it in sorted(comparisons, key=work.__getitem__)}
        self.least_work = min(work.values())
        self.count = max(2, min(8, DIRECTIONS // len(comparisons)))
        self._made: dict[tuple[Comparison, str, bytes], list[Probe]] = {}
        self.switches = list(switches([it.trial for it in comparisons], kinds_in(comparisons)))

    def of(self, estimator: str) -> list[Probe]:
        """Return the probes on which no baseline of this estimator shows, if there are any."""
        probes = self._probes(estimator)
        if not any(it.kind == "gradient" for it in probes):
            return self._probes(WEIGHTS)
        return probes

    def _probes(self, estimator: str) -> list[Probe]:
        probes = []
        for comparison, batch in self.batches.items():
            trial = comparison.trial
            kappa = omega_and_kappa(estimator, trial.p, trial.q)[1]
            for kind in (it for it in KINDS if it in comparison.found):
                key = comparison, kind, kappa.tobytes() if kind == "gradient" else b""
                if key not in self._made:
                    directions = _directions(trial, kind, kappa, self.count)
                    self._made[key] = [Probe(comparison, batch, kind, it) for it in directions]
                probes += self._made[key]
        return probes


def kinds_in(comparisons: list[Comparison]) -> set[str]:
    return {kind for it in comparisons for kind in it.found if kind in KINDS}


def _directions(trial: Trial, kind: str, kappa: Array, count: int) -> list[Array]:
    """Return random directions. Those in p keep its sum, and are blind to a multiple of kappa."""
    rng = np.random.default_rng(len(trial.p))
    if kind == "value":
        return [np.array(1.0)]
    if kind == "points_gradient":
        size = np.sqrt((trial.points**2).sum(axis=1).mean())
        return list(
            size * rng.standard_normal((min(count, trial.points.size), *trial.points.shape))
        )
    roots = np.sqrt(trial.p) * trial.judged
    left, lengths, _ = np.linalg.svd(np.column_stack([roots, roots * kappa]), full_matrices=False)
    blind = left[:, lengths > 1e-9 * lengths[0]]
    free = np.count_nonzero(roots) - blind.shape[1]
    random = rng.standard_normal((min(count, free), len(roots))) * (roots > 0)
    return list(roots * (random - random @ blind @ blind.T))


class Diagnosis(NamedTuple):
    """candidates: the names in each set that fits; several are a tie.

    estimator: the nearest. is_of_values: whether the sets explain the values, but not the rest.
    """

    candidates: list[list[str]]
    estimator: str
    is_of_values: bool = False


def diagnose(comparisons: list[Comparison]) -> Diagnosis:
    """Find the sets of mistakes that explain the answers, or else those that explain the values.

    The gradients may be off for a further reason, as that of max-log is in any quadrature.
    """
    of_all = _diagnose(comparisons)
    if of_all.candidates or kinds_in(comparisons) == {"value"}:
        return of_all
    values = [
        replace(it, found={"value": it.found["value"]}) for it in comparisons if "value" in it.found
    ]
    of_values = _diagnose(values) if any(it.wrong for it in values) else of_all
    return (
        Diagnosis(of_values.candidates, of_values.estimator, True)
        if of_values.candidates
        else of_all
    )


@np.errstate(all="ignore")  # a wrong answer may be of any size
def _diagnose(comparisons: list[Comparison]) -> Diagnosis:
    """Try the sets of switches under each estimator that is accepted."""
    probes, trial = Probes(comparisons, MOST_WORK), comparisons[0].trial
    forms = [Form(it) for it in trial.estimators]
    if trial.settings.method is None:
        forms += [Form(it.estimator, True) for it in forms if it.estimator not in (WEIGHTS, EXACT)]
    of_form = {form: probes.of(form.estimator) for form in forms}

    # No set can be said to fit more closely than the pass itself does, or than chance would.
    first = of_form[forms[0]]
    are_few = len(first) <= FEW_NUMBERS
    share = SHARE / 10 if are_few else SHARE
    floor = 10 * share * np.linalg.norm([abs(it.error) + are_few * it.tolerance for it in first])

    def misfit(form: Form, chosen: Switches, limit: float = np.inf) -> float:
        """Return infinity as soon as the limit is passed."""
        total = floor
        for probe in of_form[form]:
            total = np.hypot(total, probe.misfit(form, chosen))
            if total > limit:
                return np.inf
        return float(total)

    def needs_each(form: Form, chosen: Switches, left: float) -> bool:
        return len(chosen) == 1 or all(misfit(form, (it,), left / share) == np.inf for it in chosen)

    plain = {form: misfit(form, ()) for form in forms}
    best = Diagnosis([], min(forms, key=plain.__getitem__).estimator)
    left = min(plain.values())
    for count in (1,) if are_few else (1, 2):
        if not floor < share * left < np.inf:
            break
        fits = {}
        for chosen in _sets(probes, count):
            for form in forms:
                found = misfit(form, chosen, share * left)
                if found < np.inf and needs_each(form, chosen, found):
                    fits[form, chosen] = found
        if fits:
            left = min(fits.values())
            tied = [key for key, found in fits.items() if found <= 10 * left]
            best = Diagnosis(_names([chosen for _, chosen in tied]), tied[0][0].estimator)
    return best


def _names(tied: list[Switches]) -> list[list[str]]:
    """Return the mistakes of each set, unless another set has only the term that one loses."""
    sets = {frozenset(it.mistake for it in chosen) for chosen in tied}

    def says_more(mistakes: frozenset[str]) -> bool:
        return any(mistakes - {it} | {LOSES[it]} in sets for it in mistakes & LOSES.keys())

    return sorted([name for name in CURES if name in it] for it in sets if not says_more(it))


def _sets(probes: Probes, count: int) -> Iterator[Switches]:
    """Yield the sets of so many different mistakes, without those that would take too long."""
    for chosen in combinations(probes.switches, count):
        mistakes = {it.mistake for it in chosen}
        is_slow = len(mistakes - AFTER_THE_SCORES) > 1 and probes.least_work > MOST_FOR_PAIRS
        if len(mistakes) == count and not is_slow:
            yield chosen


@np.errstate(all="ignore")
def not_ruled_out(comparisons: list[Comparison]) -> list[str]:
    """Return the mistakes that would have passed too.

    A mistake is left out if it changes nothing even on a noisy channel, as a missing entropy term
    does not at uniform p.
    """
    form = Form(comparisons[0].estimator)
    probes = Probes(comparisons, MOST_AFTER_A_PASS)
    as_checked = probes.of(form.estimator)

    def effect(probe: Probe, switch: Switch) -> float:
        return abs(probe.forward(form, (switch,)) - probe.forward(form, ()))

    hidden = [
        it
        for it in probes.switches
        if all(effect(probe, it) <= probe.tolerance for probe in as_checked)
    ]
    if not hidden:
        return []
    noisy = Probes([replace(it, trial=_noisy(it.trial)) for it in comparisons], MOST_AFTER_A_PASS)
    on_noisy = noisy.of(form.estimator)
    mistakes = [it.mistake for it in hidden if any(effect(probe, it) > 1e-5 for probe in on_noisy)]
    return list(dict.fromkeys(mistakes))


def _noisy(trial: Trial) -> Trial:
    """Return the trial with noise that is about as strong as the signal, on one of our channels."""
    channel, energy = trial.channel, (trial.sent_points**2).sum(axis=1)
    if not energy.any():
        return trial
    if type(channel) in (pr.AWGN, pr.Fiber):
        channel = replace(channel, snr_db=np.clip(3 - 10 * np.log10(energy.mean()), -300, 300))
    elif type(channel) is pr.IMDD:
        channel = pr.IMDD(channel.sigma1, channel.sigma2 + energy.max() / 4)
    return replace(trial, channel=channel)
