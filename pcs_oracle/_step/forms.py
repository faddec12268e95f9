"""Try each way to write a step, and keep those that give its loss and its sent samples."""

from dataclasses import dataclass, replace
from itertools import product

from pcs_oracle._common.estimators import Estimator, Fault, estimators
from pcs_oracle._common.scores import holds_prior, scorings
from pcs_oracle._settings import Array
from pcs_oracle._step.gradients import Difference, Fit, Terms, p_fit, points_difference, terms
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Faults, Loss, losses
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
    terms: Terms | None = None
    in_p: Fit | None = None

    @property
    def faults(self) -> Faults:
        of_p = self.terms.faults + self.in_p.faults if self.terms and self.in_p else ()
        return tuple(dict.fromkeys(self.loss.faults + self.transmitter.faults + of_p))

    @property
    def excess(self) -> float:
        """The gradients' largest error over its tolerance."""
        differences = self.in_points, self.in_p and self.in_p.difference
        return max((it.excess for it in differences if it), default=0.0)

    @property
    def fits_anything(self) -> bool:
        return bool(self.in_p and self.in_p.fits_anything)

    @property
    def cost(self) -> float:
        """A form that would fit any gradient says less than one mistake that fits this one."""
        return len(self.faults) + 1.5 * self.fits_anything


class Search:
    """It ends with the first reading of the demapper's output under which the step is right.

    losses: all that were tried. forms: those that give the loss and x, and were worth a look.
    """

    def __init__(self, step: Step) -> None:
        self.step, self.needs_prior = step, bool(holds_prior(step))
        self.losses: list[Loss] = []
        self.forms: list[Form] = []
        self.most_faults = MOST_FAULTS
        self.known: set[tuple[str, bool, frozenset[Fault]]] = set()
        candidates = estimators(step)
        for scoring in scorings(step):
            for estimator in candidates:
                tried = list(losses(step, scoring, estimator))
                self.losses += tried
                if fitting := [it for it in tried if it.fits]:
                    self._try_transmitters(fitting)
            if any(it.cost == 0 for it in self.fitting):
                break

    @property
    def fitting(self) -> list[Form]:
        """The best first."""
        return sorted((it for it in self.forms if it.excess <= 1), key=lambda it: it.cost)

    def _try_transmitters(self, fitting: list[Loss]) -> None:
        """For some losses that share a scoring and an estimator."""
        step, scoring, estimator = self.step, fitting[0].scoring, fitting[0].estimator
        own_terms: dict[Loss, list[Terms]] = {}
        if step.trains_p:
            prior = scoring.prior_term(sample_weights(step, estimator))
            for loss in fitting:
                own_terms[loss] = list(terms(step, loss, prior, needs_prior=self.needs_prior))
        for convention, scaling in product(step.conventions(), scalings(step, estimator)):
            for transmitter, loss in product(transmitters(convention, scaling), fitting):
                if len({*loss.faults, *transmitter.faults}) > self.most_faults:
                    continue
                in_points = points_difference(convention, loss, transmitter)
                form = Form(convention, loss, transmitter, in_points)
                if step.trains_p:
                    self._try_terms(form, own_terms[loss])
                else:
                    self._keep(form)

    def _try_terms(self, form: Form, options: list[Terms]) -> None:
        """At a high SNR nearly all forms fit, so only the first of each kind is tried."""
        name, so_far, is_off = form.loss.estimator.name, form.faults, form.excess > 1
        if is_off and form.transmitter.faults != form.transmitter.scaling.faults:
            return
        for own in options:
            if is_off and own.faults:  # then only a right graph is kept, to show how far off
                continue
            faults = frozenset(so_far + own.faults)
            if len(faults) > self.most_faults or (name, own.has_prior, faults) in self.known:
                continue
            in_p = p_fit(form.step, form.loss, own, form.transmitter)
            self._keep(replace(form, terms=own, in_p=in_p))

    def _keep(self, form: Form) -> None:
        """Once a form fits, none with more faults matters; but those with one raise doubts."""
        self.forms.append(form)
        if form.excess <= 1 and not form.fits_anything:
            has_prior = bool(form.terms and form.terms.has_prior)
            self.known.add((form.loss.estimator.name, has_prior, frozenset(form.faults)))
            self.most_faults = min(self.most_faults, max(len(form.faults), 1))


def sample_weights(step: Step, estimator: Estimator) -> Array:
    """omega_n, (N,)."""
    return estimator.omega[step.sent] / step.counts[step.sent]
