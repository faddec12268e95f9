"""The rates of a capture, which is sent symbols and received values; and its warnings."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, IntArray, blocks, log
from pcs_core.distributions import entropy
from pcs_core.link import Link
from pcs_core.matching import has_repeats, point_indices
from pcs_core.measured.evidence import (
    BEYOND_CHANCE,
    CLEAR,
    frequencies_warning,
    gain_warning,
    refuse_if_worse_than_blind,
    spot_check,
)
from pcs_core.measured.fit import Fit, fit_gain, refitted
from pcs_core.measured.llrs import bit_scores, summarize
from pcs_core.measured.over_symbols import lacks_signal, loss_by_misplacement
from pcs_core.measured.over_time import change
from pcs_core.noise_models import Gaussian
from pcs_core.results import Measurement

_NO_SIGNAL = (
    "y does not depend on what was sent, or only faintly, so the rates are meaningless. The usual "
    "causes are a delay between the two, the other polarisation, more than one sample per symbol, "
    "or a frequency offset; align y with the sent symbols, one value for each"
)
_MISPLACED = (
    "the clusters of y are not where the fitted points are, which costs about {:.2g} bit. The "
    "usual causes are an offset, as of unsigned samples (subtract the mean of y); y conjugated, or "
    "I and Q or the polarisations swapped; or labels or another order of the points in place of "
    "indices (pass the sent symbols themselves)"
)
_WORSE_THAN_BLIND = (
    "The usual causes are y on another scale or phase than the sent points, too high an SNR, or "
    "a delay. Align y with the sent symbols, and on AWGN pass fit=True; to rate this receiver as "
    "it is, pass it as demapper="
)


def sent_indices(sent: Any, link: Link, p: FloatArray) -> IntArray:
    """From indices, or from the sent symbols themselves. What can be indices is taken for them."""
    try:
        indices = check.symbol_indices(sent)
        check.index_in_range(indices.max(), link.size)
    except ValueError as refusal:
        values = check.coordinates("indices", sent)
        if values.shape[1] != link.dimensions or not 0 < len(values) <= check.MAX_SAMPLES:
            raise
        if has_repeats(link.points):
            raise ValueError(f"{refusal}. Sent symbols cannot tell repeated points apart") from None
        usual = 1.0, link.scale(p), link.energy.mean() ** -0.5 if link.energy.any() else 1.0
        try:
            indices = point_indices(values, link.points, usual)
        except ValueError as error:
            raise ValueError(f"{refusal}. If these are the sent symbols, {error}") from None
    if not p[indices].all():
        raise ValueError(
            f"indices holds {indices[p[indices].argmin()]}, whose p is 0; pass the p in use"
        )
    return indices


@dataclass(frozen=True)
class Capture:
    """demap(link, p, y, sent) gives the LLRs, and ln Q of the sent symbols."""

    link: Link
    p: FloatArray
    sent: IntArray
    y: FloatArray
    demap: Callable[[Link, FloatArray, FloatArray, IntArray], tuple[FloatArray, FloatArray]]

    def rates(self, *, fit: bool, is_chosen: bool) -> tuple[Measurement, list[str]]:
        """Return the rates and the warnings. is_chosen: the user asked for this very demapper."""
        doubts = [it for it in (self._symbols_warning(), self._values_warning(fit=fit)) if it]
        if not fit:
            doubts = doubts or self._spot_check._gain_of_a_fit()
            result, scores = self._measured()
            if not is_chosen:
                advantages = scores - log(self.p)[self.sent]
                refuse_if_worse_than_blind(advantages, doubts, _WORSE_THAN_BLIND)
            return result, doubts
        if not (found := self._fit()):
            raise ValueError("fit=True takes AWGN, and at least two samples whose y depends on x")
        gain, phase = cmath.polar(found.gain)
        result, _ = self._under(found)._measured()
        return replace(result, gain=gain, phase=phase, noise_variance=found.variance), doubts

    def _symbol_scores(self) -> FloatArray:
        return self.demap(self.link, self.p, self.y, self.sent)[1]

    def _measured(self) -> tuple[Measurement, FloatArray]:
        """Return the rates, and each sample's score of its symbol."""
        p, sent, y, labels = self.p, self.sent, self.y, self.link.constellation.labels
        if labels is None:
            of_symbols = self._symbol_scores()
            return summarize(entropy(p), of_symbols, None, 0), of_symbols
        link, signs = replace(self.link, metric="bmi"), 1.0 - 2 * labels
        of_symbols, of_bits = np.empty((2, len(y)))
        for rows in blocks(len(y), 1):
            llrs, of_symbols[rows] = self.demap(link, p, y[rows], sent[rows])
            of_bits[rows] = bit_scores(llrs * signs[sent[rows]])
        return summarize(entropy(p), of_symbols, of_bits, labels.shape[1]), of_symbols

    def _fit(self) -> Fit | None:
        link = self.link
        if not isinstance(link.true_noise, Gaussian):
            return None
        x = link.scale(self.p) * link.points
        return fit_gain(
            x.take(self.sent, axis=0), self.y, link.dimensions * link.true_noise.sigma**2
        )

    def _under(self, fit: Fit) -> "Capture":
        return replace(self, link=refitted(self.link, fit), y=fit.undo(self.y))

    @cached_property
    def _spot_check(self) -> "Capture":
        some = spot_check(len(self.y))
        y = self.y.take(some, axis=0)  # quicker than [some]
        return replace(self, sent=self.sent[some], y=y)

    def _gain_of_a_fit(self) -> list[str]:
        """A warning, if it is clear."""
        found = self._fit()
        if not found or found.evidence <= BEYOND_CHANCE:
            return []
        gain, phase = cmath.polar(found.gain)
        model = f"gain {gain:.4g}, phase {phase:.3g} rad and noise variance {found.variance:.3g}"
        gains = self._under(found)._symbol_scores() - self._symbol_scores()
        return gain_warning(gains, f"y fits the points better with {model}")

    def _symbols_warning(self) -> str | None:
        cure = "Pass the p that they were drawn from, in the order of the points; None is uniform"
        count = partial(np.bincount, minlength=self.link.size)
        return frequencies_warning(self.sent, self.p, count, what="sent symbols", cure=cure)

    def _fitted_mi(self) -> float:
        found = self._fit()
        scores = (self._under(found) if found else self)._symbol_scores()
        return entropy(self.p) + float(scores.mean()) / LN2

    def _values_warning(self, *, fit: bool) -> str | None:
        """Of the ways in which y can fail to fit the symbols, the one that explains the most."""
        link, p, some = self.link, self.p, self._spot_check
        if not (moments := getattr(link.channel, "moments", None)):
            return None
        expected, variances = moments(link.scale(p) * link.points)
        changed = change(self.sent, self.y, expected, entropy(p), self._fitted_mi)
        q = np.bincount(some.sent, minlength=link.size) / len(some.sent)
        signal = (q @ (expected - q @ expected) ** 2).sum()
        snr = None if fit else float(signal / (p @ variances).sum())
        if not changed and lacks_signal(self.sent, self.y, expected, snr):
            return _NO_SIGNAL
        loss = loss_by_misplacement(some.sent, some.y, p, expected)
        if changed and changed.cost > loss:
            return changed.warning
        return _MISPLACED.format(loss) if loss >= CLEAR else None
