"""The ways to write a step, each beside its gradients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from pcs_oracle._common.findings import Faults
from pcs_oracle._step.gradients import Difference, Fit, p_fits, points_difference
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss
from pcs_oracle._step.scalings import scalings
from pcs_oracle._step.table import table_for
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
        of_loss = self.loss.faults if self.shows_the_scores else ()
        return tuple(dict.fromkeys(of_loss + self.transmitter.faults + of_p))

    @property
    def shows_the_scores(self) -> bool:
        """Whether the loss or the sampling term shows how the output was read and weighed."""
        return not self.loss.is_free or self.has_sampling

    @property
    def has_sampling(self) -> bool:
        return bool(self.in_p and self.in_p.factors.sampling)

    @property
    def factor(self) -> float:
        """On all gradients."""
        return self.in_p.factor if self.in_p and not self.loss.is_free else 1.0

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
        return len(self.faults) + 0.5 * (self.factor != 1) + 1.5 * self.fits_anything


def forms_of(
    step: Step, fitting: list[Loss], *, with_factor: bool, needs_prior: bool
) -> Iterator[Form]:
    """Those that give x, for some losses that share a scoring and an estimator."""
    if not fitting:
        return
    scoring, estimator, tables = fitting[0].scoring, fitting[0].estimator, {}
    if step.trains_p:
        prior = scoring.prior_term(estimator.sample_weights, step.p)
        tables = {it: table_for(step, it, prior, needs_prior=needs_prior) for it in fitting}
    for convention, scaling in product(step.conventions(), scalings(step, estimator)):
        for transmitter, loss in product(transmitters(convention, scaling), fitting):
            in_points = points_difference(convention, loss, transmitter)
            form = Form(convention, loss, transmitter, in_points)
            is_needless = form.excess > 1 and transmitter.faults != scaling.faults
            if is_needless or len(form.faults) > MOST_FAULTS:
                continue
            forms = [form]
            if step.trains_p:
                fits = p_fits(convention, loss, tables[loss], transmitter, with_factor=with_factor)
                forms = [replace(form, in_p=it) for it in fits]
            yield from (it for it in forms if len(it.faults) <= MOST_FAULTS)
