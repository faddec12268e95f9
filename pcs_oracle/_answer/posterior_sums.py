"""Judge the transmitter, the noise and the scores of code whose demapper is its own.

Any demapper, trained or not, gives a distribution over the symbols at each output y. We choose the
noise, so we can send every symbol to the same y, and then

    sum_m exp(g_m) = 1.

That holds for the BMI too, as the product of the bits' posteriors is a distribution over the
labels, in which the bits are independent. If the code's points or its sigma are not the case's, its
samples arrive at different outputs, and the sum is not 1. Where some labels are never sent, it is
at most 1.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from pcs_oracle._answer.calls import Function, NoAnswer, ask_for_samples
from pcs_oracle._answer.readings import Reading, ScoredReading
from pcs_oracle._answer.trial import Trial, trial_of
from pcs_oracle._cases import Case, changed, lengthened
from pcs_oracle._common.arrays import Array
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._mistakes import CURES

FAULT = "its transmitter, noise or scores are not those of the case"
# Of a probability or an output, in any precision: networks are often float32 inside float64 code.
RESOLUTION = ROUNDING["float32"].estimate / 2
DETUNING = 0.01  # each output is also aimed at with this much more noise, to see if that shows
LOUDEST = 1e4  # outputs over the noise; beyond this, steering them takes absurd noise
MOST_STARTS = 5  # of the fit of a wrong noise variance
LEAST_DRAWS = 14  # that the rarest symbol may expect from code that draws its own ...
MOST_DRAWS = 2**13  # ... if that takes no more than these

_NOT_BIT_WISE = (
    "At one output, the scores are not sums of one term for each bit of case.labels. They may be "
    "the MI's, or belong to other labels."
)
_EPSILON = (
    "The power that is sent depends on the size of the points, as it does with an epsilon in the "
    "normalisation, such as that of BatchNorm."
)


class _Sums(NamedTuple):
    """For each output, the sum less 1; and the same with the noise detuned."""

    errors: Array
    detuned: Array
    dependence: Array  # for the BMI: the distance from the product over the bits, for each bit
    complete: Array  # whether every label was sent there
    tolerance: Array

    @property
    def excess(self) -> Array:
        """Over the tolerance. A sum that lacks some terms may be below 1."""
        return np.where(self.complete, np.abs(self.errors), self.errors) / self.tolerance

    @property
    def are_one(self) -> Array:
        return np.abs(self.errors) <= self.tolerance

    @property
    def bit_wise(self) -> bool:
        return bool((self.dependence <= self.tolerance).all())

    @property
    def would_show(self) -> bool:
        return bool((self.are_one & (np.abs(self.detuned - self.errors) > self.tolerance)).any())


@dataclass(frozen=True)
class _Probe:
    """A case whose noise steers each sample to the output of its group.

    The groups from `outputs` on repeat those outputs with detuned noise.
    """

    function: Function
    trial: Trial
    case: Case
    sent: Array
    groups: Array
    outputs: int
    loudness: float

    def scores(self, gain: float = 1.0) -> Array:
        """(groups, M), and NaN where there is none. gain is a factor on the noise."""
        answer = ask_for_samples(self.function, replace(self.case, noise=gain * self.case.noise))
        if "scores" not in answer or (answer["indices"] != self.sent).any():
            raise NoAnswer("its samples are not the same in the next call")
        table = np.full((2 * self.outputs, len(self.case.p)), np.nan)
        table[self.groups, self.sent] = answer["scores"]
        again = table[self.groups, self.sent]
        if not np.allclose(answer["scores"], again, RESOLUTION, RESOLUTION, equal_nan=True):
            raise NoAnswer(
                "samples with the same symbol and noise got different scores, as from noise of "
                "the code's own or from dropout. check_loss and check_step take such code"
            )
        return table

    def sums(self, scores: Array, *, mean_over_bits: bool = False) -> _Sums:
        """Rounding of y moves the probabilities as detuning does, and a matched demapper's too."""
        settings, bits = self.trial.settings, self.case.labels.shape[1]
        exponents = np.minimum(scores * (bits if mean_over_bits else 1), 1)  # no overflow
        aimed, detuned = np.split(np.exp(exponents), 2)
        sensitivity = np.nansum(np.abs(detuned - aimed), axis=1) / DETUNING
        sensitivity += self.loudness**2 / 10 if settings.precision == "float32" else 0
        every_label = settings.metric == "mi" or len(self.case.p) == 2**bits
        errors = np.nansum(aimed, axis=1) - 1
        dependence = np.zeros(len(aimed))
        if settings.metric == "bmi" and every_label:
            ones = (aimed @ self.case.labels)[:, None]  # of each bit
            independent = np.where(self.case.labels, ones, 1 - ones).prod(axis=2)
            dependence = np.nan_to_num(np.abs(aimed - independent).max(axis=1)) / bits
        return _Sums(
            dependence=dependence,
            errors=errors,
            detuned=errors + np.nansum(detuned - aimed, axis=1),
            complete=every_label & ~np.isnan(aimed).any(axis=1),
            tolerance=RESOLUTION * (3 + sensitivity) + settings.tolerance,
        )

    def holds(self, gain: float = 1.0, *, mean_over_bits: bool = False) -> bool:
        sums = self.sums(self.scores(gain), mean_over_bits=mean_over_bits)
        return bool(sums.excess.max() <= 1 and sums.are_one.any())

    def smaller(self) -> "_Probe":
        """With points that a power constraint scales to the same, if it has no epsilon."""
        if self.case.constraint not in ("average", "peak"):
            return self
        case = replace(self.case, points=self.case.points / 16)
        return replace(self, case=case, trial=trial_of(case, self.trial.settings))

    def gains(self) -> dict[str, float]:
        """For each way to scale the points, its scale over the right one."""
        case, energy = self.case, (self.case.points**2).sum(axis=1)
        if case.snr_db is None:
            return {"": 1.0}
        powers = {}
        if case.constraint == "average":
            powers = {
                "batch_power": energy[self.sent].mean(),
                "uniform_normalization": energy.mean(),
            }
        powers |= {"none": 1.0, "peak": energy.max(), "average": case.p @ energy}
        return {"": 1.0} | {way: it**-0.5 / self.trial.scale for way, it in powers.items()}


def transmitter_findings(
    function: Function, readings: dict[Case, ScoredReading]
) -> Iterator[Finding]:
    """There is none if the sums are 1, and would not be so with 1% more noise."""
    probed: list[tuple[_Probe, _Sums]] = []
    obstacles = []
    for case, reading in readings.items():
        try:
            probe = _probe(function, case, reading)
            probed.append((probe, sums := probe.sums(probe.scores())))
            if not sums.would_show:
                obstacles.append(_why_nothing_shows(sums))
        except NoAnswer as error:
            obstacles.append(str(error))
    if any(sums.excess.max() > 1 for _, sums in probed):
        yield _failure(probed)
    elif not all(sums.bit_wise for _, sums in probed):
        yield Finding([_NOT_BIT_WISE], FAULT)
    elif 2 * len(obstacles) > len(readings):
        reason = max(obstacles, key=obstacles.count)
        unseen = "The transmitter, the noise and the scores are not judged."
        line = f"{unseen} When all symbols were to be sent to one output, {reason}."
        yield Finding([line], unjudged=("transmitter",))


def _why_nothing_shows(sums: _Sums) -> str:
    if sums.are_one.any():
        return "the scores moved too little with the noise, beside the tolerance"
    return "some labels were missing, so the probabilities need not sum to 1"


def _probe(function: Function, case: Case, reading: Reading) -> _Probe:
    trial, settings = reading.trial, reading.trial.settings
    rng = np.random.default_rng(zlib.crc32(case.name.encode()))
    outputs = 3 if len(case.p) <= 32 else 2
    if reading.own_draws:
        case = _with_room_for_draws(case, trial)
        sent = ask_for_samples(function, case)["indices"]
    else:
        sent = rng.permutation(np.repeat(np.arange(len(case.p)), _counts(case, trial, 2 * outputs)))
        case = changed(case, settings, indices=sent)

    # Each symbol's samples take turns among the groups.
    order = np.argsort(sent, kind="stable")
    groups = np.empty(len(sent), dtype=np.int64)
    earlier = np.arange(len(sent)) - np.searchsorted(sent[order], sent[order])
    groups[order] = earlier % (2 * outputs)

    trial = replace(trial, p=case.p)
    channel, x = trial.memoryless, trial.scale * case.points
    sigma, dimensions = channel.output_window(x)[2], x.shape[1]
    noise = rng.standard_normal((len(x), case.noise.shape[1]))  # IM/DD has a first noise as well
    noise[:, -dimensions:] = 0
    arrivals = channel.transmit(x, noise)
    if (loudness := float(np.abs(arrivals).max() / sigma)) > LOUDEST:
        raise NoAnswer("the SNR was too high for that")
    y = _between_neighbours(channel.transmit(x, 0 * noise), case.p, outputs, rng)
    noise = noise[sent]
    noise[:, -dimensions:] = (y[groups % outputs] - arrivals[sent]) / sigma
    noise[groups >= outputs] *= 1 + DETUNING
    return _Probe(function, trial, replace(case, noise=noise), sent, groups, outputs, loudness)


def _counts(case: Case, trial: Trial, groups: int) -> Array:
    """Each symbol once in each group; and repeats, which give the batch another power than p."""
    if isinstance(trial.settings.p, str):  # code for uniform p alone has no weights
        return np.full(len(case.p), groups + 1)
    energy, used = (case.points**2).sum(axis=1), case.p > 0
    counts = groups * used
    weaker = np.average(energy, weights=used) < case.p @ energy
    counts[np.where(used, -energy if weaker else energy, -np.inf).argmax()] += max(len(case.p), 4)
    return counts


def _with_room_for_draws(case: Case, trial: Trial) -> Case:
    """So long, and unless p is the caller's so even, that each group is sent every symbol."""
    p, used = case.p, case.p > 0
    if trial.settings.p is None:
        p = (p + used / used.sum()) / 2
    return lengthened(case, trial.settings, p, int(min(LEAST_DRAWS / p[used].min(), MOST_DRAWS)))


def _between_neighbours(centres: Array, p: Array, count: int, rng: np.random.Generator) -> Array:
    """Outputs at which even a sharp demapper is in doubt, so that its scores move with y."""
    too_few = bool(np.count_nonzero(p) < count)
    chosen = centres[rng.choice(len(p), count, replace=too_few, p=p / p.sum())]
    distances = np.linalg.norm(chosen[:, None] - centres, axis=2)
    nearest = centres[np.where(distances > 0, distances, np.inf).argmin(axis=1)]
    return chosen + rng.uniform(0.45, 0.55, (count, 1)) * (nearest - chosen)


def _failure(probed: list[tuple[_Probe, _Sums]]) -> Finding:
    """Real and complex noise are often confused, so each dimension is explained apart."""
    probed = sorted(probed, key=lambda it: -it[1].excess.max())
    worst, sums = probed[0]
    error = sums.errors[sums.excess.argmax()]
    lines = [
        f"In {worst.case.name}, all symbols were sent to one output. The probabilities that the "
        f"scores give them there must sum to 1, and miss it by {error:+.2g}."
    ]
    failed = dict.fromkeys(it.case.points.shape[1] for it, sums in probed if sums.excess.max() > 1)
    try:
        causes = [
            _cause([it for it, _ in probed if it.case.points.shape[1] == dimensions])
            for dimensions in failed
        ]
        beyond_an_epsilon = abs(error) > 10 * RESOLUTION * len(worst.case.p)
        if None in causes and beyond_an_epsilon and _unnormalized(worst):
            return Finding(lines, FAULT, ("unnormalized_scores",))
    except NoAnswer:
        causes = [None]
    names = [name for cause in causes if cause for name in cause.mistakes]
    lines += dict.fromkeys(line for cause in causes if cause for line in cause.lines)
    if None in causes:
        lines.append(
            "No known mistake makes them sum to 1. The code must send case.points, scaled as the "
            "case demands, and add case.noise times sigma. Its scores must be natural logarithms "
            "of probabilities, without an epsilon, from a demapper that sees the output alone."
        )
    return Finding(lines, FAULT, tuple(dict.fromkeys(names)))


class _Cause(NamedTuple):
    mistakes: list[str]
    lines: list[str]


def _cause(probes: list[_Probe]) -> _Cause | None:
    """The fewest mistakes under which every sum is 1 again. The first probe shows the most."""
    first = probes[0]
    reductions = ["", "mean_over_bits"] if first.case.metric == "bmi" else [""]
    fitted: dict[str, float] = {}
    candidates = product(["", "noise_variance"], reductions, first.gains())
    for noise, reduction, way in sorted(candidates, key=lambda it: -it.count(""))[1:]:
        if noise and reduction not in fitted:
            fitted[reduction] = _best_gain(first, mean_over_bits=bool(reduction))
        gain = fitted[reduction] / first.gains()[way] if noise else 1.0
        if all(it.holds(gain * it.gains()[way], mean_over_bits=bool(reduction)) for it in probes):
            if noise and not first.smaller().holds(
                gain * first.smaller().gains()[way], mean_over_bits=bool(reduction)
            ):
                return _Cause([it for it in (way, reduction) if it in CURES], [_EPSILON])
            factor = f"{gain**-2:.3g}" if abs(gain - 1) > 0.01 else f"{gain**-2:.6g}"
            lines = [f"The noise variance is {factor} times the right one."] if noise else []
            if way and way not in CURES:
                lines.append(f'The code scales the points as under constraint="{way}".')
            return _Cause([it for it in (way, noise, reduction) if it in CURES], lines)
    return None


def _best_gain(probe: _Probe, *, mean_over_bits: bool) -> float:
    """The factor on the noise that brings the sums nearest to 1."""

    def errors(gain: Array) -> Array:
        sums = probe.sums(probe.scores(gain[0]), mean_over_bits=mean_over_bits)
        return sums.errors * (sums.complete | ~sums.complete.any())

    scan = 8 ** np.linspace([-1], [1], 61) ** 3  # from 1/8 to 8, and densest near 1
    misses = np.array([np.inf, *(np.abs(errors(it)).max() for it in scan), np.inf])
    dips = np.flatnonzero((misses[1:-1] < misses[:-2]) & (misses[1:-1] <= misses[2:]))
    starts = scan[dips[np.argsort(misses[dips + 1])[:MOST_STARTS]]]
    options = {"diff_step": 1e-3, "xtol": 1e-9, "ftol": 1e-9, "gtol": None, "max_nfev": 12}
    with np.errstate(all="ignore"):  # the sums may not move at all
        fits = [
            scipy.optimize.least_squares(errors, it, bounds=(0.1, 10), **options) for it in starts
        ]
    return float(min(fits, key=lambda it: it.cost).x[0])


def _unnormalized(probe: _Probe) -> bool:
    """Whether the sums miss 1 even where all points coincide, which no transmitter can cause."""
    case = probe.case
    first = np.array([np.flatnonzero(probe.groups == it)[0] for it in range(2 * probe.outputs)])
    apart = replace(probe, case=replace(case, noise=case.noise[first[probe.groups]]))
    together = replace(apart, case=replace(apart.case, points=np.ones_like(case.points)))
    scores = together.scores()
    if np.isnan(scores[0]).all():  # as from code that centres its points
        return False
    constant = np.nanmax(np.abs(scores - scores[0])) == 0
    if not constant and np.array_equal(scores, apart.scores(), equal_nan=True):
        return False  # the code has points of its own
    return all(together.sums(scores, mean_over_bits=it).excess.max() > 1 for it in (False, True))
