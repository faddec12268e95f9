"""Try each way to write a step, and keep those that give its loss and its sent samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from pcs_oracle._common.estimators import estimators
from pcs_oracle._common.findings import Faults
from pcs_oracle._common.scores import scorings
from pcs_oracle._common.squashing import is_squashed
from pcs_oracle._step.gradients import Difference, Fit, p_fits, points_difference, table_for
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss, losses
from pcs_oracle._step.prior import holds_prior
from pcs_oracle._step.scalings import scalings
from pcs_oracle._step.transmitter import Transmitter, transmitters

MOST_FAULTS = 3


@dataclass(frozen=True, eq=False)
class Form:
    """One way to write the step. What concerns a gradient that was not given is None."""

    step: Step
    loss: Loss
    transmitter: Transmitter
    in_points: Difference | None
    in_p: Fit | None = None

    @cached_property
    def faults(self) -> Faults:
        of_p = self.in_p.faults if self.in_p else ()
        return tuple(dict.fromkeys(self.loss.faults + self.transmitter.faults + of_p))

    @property
    def excess(self) -> float:
        """The gradients' largest error over its tolerance."""
        differences = self.in_points, self.in_p and self.in_p.difference
        return max((it.excess for it in differences if it), default=0.0)

    @property
    def has_prior(self) -> bool:
        return bool(self.in_p and self.in_p.factors.prior)

    @property
    def fits_anything(self) -> bool:
        return bool(self.in_p and self.in_p.fits_anything)

    @property
    def cost(self) -> float:
        """A form that would fit any gradient says less than one mistake that fits this one."""
        return len(self.faults) + 1.5 * self.fits_anything


def search(step: Step) -> tuple[list[Loss], list[Form]]:
    """All losses that were tried, and the forms that give the loss and x.

    It ends with the first reading of the demapper's output under which the step is right.
    """
    tried: list[Loss] = []
    forms: list[Form] = []
    candidates = estimators(step, trains_p=step.trains_p).values()
    squashed = bool(is_squashed(step.demapped))
    for scoring in scorings(
        step.demapped, step.sent, len(step.p), step.labels, is_squashed=squashed
    ):
        for estimator in candidates:
            tried += (own := list(losses(step, scoring, estimator)))
            forms += _forms(step, [it for it in own if it.fits])
        if any(it.cost == 0 for it in best_first(forms)):
            break
    return tried, forms


def best_first(forms: list[Form]) -> list[Form]:
    """Those that fit the gradients too."""
    return sorted((it for it in forms if it.excess <= 1), key=lambda it: it.cost)


def _forms(step: Step, fitting: list[Loss]) -> Iterator[Form]:
    """For some losses that share a scoring and an estimator."""
    if not fitting:
        return
    scoring, estimator, tables = fitting[0].scoring, fitting[0].estimator, {}
    if step.trains_p:
        prior, needed = scoring.prior_term(estimator.sample_weights, step.p), holds_prior(step)
        tables = {it: table_for(step, it, prior, needs_prior=bool(needed)) for it in fitting}
    for convention, scaling in product(step.conventions(), scalings(step, estimator)):
        for transmitter, loss in product(transmitters(convention, scaling), fitting):
            in_points = points_difference(convention, loss, transmitter)
            form = Form(convention, loss, transmitter, in_points)
            is_needless = form.excess > 1 and transmitter.faults != scaling.faults
            if is_needless or len(form.faults) > MOST_FAULTS:
                continue
            fits = p_fits(convention, loss, tables[loss], transmitter) if tables else [None]
            forms = (replace(form, in_p=it) for it in fits)
            yield from (it for it in forms if len(it.faults) <= MOST_FAULTS)
