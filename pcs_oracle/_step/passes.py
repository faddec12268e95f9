"""Find the forms that explain a step: by its loss and its gradients, or by the gradients alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from pcs_oracle._common.estimators import Estimator, estimators
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._common.scores import Scoring, scorings
from pcs_oracle._common.squashing import is_squashed
from pcs_oracle._step.forms import MOST_FAULTS, Form, forms_of
from pcs_oracle._step.gradients import is_usual
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss, any_loss, losses
from pcs_oracle._step.prior import holds_prior


@dataclass(frozen=True, eq=False)
class Explanation:
    """Each pass over the forms is made only if the verdict needs it."""

    step: Step

    @cached_property
    def _scorings(self) -> list[Scoring]:
        step, squashed = self.step, bool(is_squashed(self.step.demapped))
        return list(
            scorings(step.demapped, step.sent, len(step.p), step.labels, is_squashed=squashed)
        )

    @cached_property
    def _needs_prior(self) -> bool:
        return self.step.trains_p and bool(holds_prior(self.step))

    def _forms(self, fitting: list[Loss], *, with_factor: bool) -> Iterator[Form]:
        return forms_of(self.step, fitting, with_factor=with_factor, needs_prior=self._needs_prior)

    @cached_property
    def estimators(self) -> list[Estimator]:
        return list(estimators(self.step, trains_p=self.step.trains_p).values())

    @cached_property
    def losses(self) -> list[Loss]:
        """All that could be meant."""
        pairs = product(self._scorings, self.estimators)
        return [loss for pair in pairs for loss in losses(self.step, *pair)]

    @cached_property
    def with_the_loss(self) -> list[Form]:
        """Those that give the loss and x, up to the first reading under which all is right."""
        step = self.step
        forms: list[Form] = []
        ways = [False, True] if step.trains_p else [False]  # only the gradient in p shows a factor
        for with_factor, scoring in product(ways, self._scorings):
            for estimator in self.estimators:
                fitting = [it for it in losses(step, scoring, estimator) if it.fits]
                forms += self._forms(fitting, with_factor=with_factor)
            if any(it.cost == 0 and it.excess <= 1 for it in forms):
                break
        return forms

    @cached_property
    def without_the_loss(self) -> list[Form]:
        """Those that give x. Without a gradient in p, the scores play no part."""
        step = self.step
        if not (step.trains_p or step.trains_points):
            return []
        pairs = product(self._scorings if step.trains_p else self._scorings[:1], self.estimators)
        return [it for pair in pairs for it in self._forms([any_loss(*pair)], with_factor=True)]

    @cached_property
    def of_all(self) -> list[Form]:
        """The forms that fit the loss and the gradients, the best first."""
        fitting = _best_first(self.with_the_loss)
        if fitting and fitting[0].loss.faults:
            return [it for it in fitting if self._is_beyond_chance(it)]
        return fitting

    @cached_property
    def of_the_gradients(self) -> list[Form]:
        """The forms that fit the gradients, the best first."""
        return [it for it in _best_first(self.without_the_loss) if not it.fits_anything]

    @property
    def with_the_rate(self) -> list[Form]:
        """Those whose loss is a rate, whatever their gradients."""
        rates = [it for it in self.with_the_loss if it.loss.is_the_rate]
        return [it for it in rates if it.loss.is_exact or not it.loss.faults]

    def _is_beyond_chance(self, form: Form) -> bool:
        """The loss is one number, so its faults must show in the gradient too, or match exactly."""
        if form.loss.on_entropy != 1 and form.loss.faults and self.step.is_uniform:
            return False  # H is then a constant like any other
        if form.loss.is_exact or not form.loss.faults:
            return True
        simpler = (len(it.faults) < len(form.faults) for it in self.of_the_gradients)
        return self.step.trains_p and not form.fits_anything and not any(simpler)

    def with_float32_constants(self) -> "Explanation | None":
        """For a float64 step that no form explains, if such constants may be the cause."""
        step = self.step
        if step.precision != "float64" or self.of_all:
            return None
        if self.with_the_rate:  # then they are in the gradient in p alone
            return Explanation(replace(step, weights_rounding=2 * ROUNDING["float32"].operation))
        for form in self.of_the_gradients:  # an exact gradient in p rules them out
            if form.in_p and form.has_sampling and is_usual(form.in_p.factor, form.loss, 1e-10):
                return None
        return Explanation(replace(step, precision="float32"))


def explain(step: Step) -> Explanation:
    """At the step's own precision, unless only float32's rounding explains it."""
    own = Explanation(step)
    if (coarser := own.with_float32_constants()) is None:
        return own
    shows_more = not (own.with_the_rate or own.of_the_gradients) and coarser.of_the_gradients
    return coarser if coarser.of_all or shows_more else own


def _best_first(forms: list[Form]) -> list[Form]:
    """Those that fit the gradients, and whose faults were seen in them."""
    fitting = sorted((it for it in forms if it.excess <= 1), key=lambda it: it.cost)
    if not fitting or not fitting[0].faults:
        return fitting
    nearest = np.full(MOST_FAULTS + 2, np.inf)  # the least excess with fewer than so many faults
    for form in forms:
        if not form.fits_anything:
            nearest[len(form.faults) + 1 :] = np.minimum(
                nearest[len(form.faults) + 1 :], form.excess
            )
    fits_points = [it for it in forms if not it.in_points or it.in_points.excess <= 1]
    fewest = min(len(replace(it, in_p=None).faults) for it in fits_points)

    def is_seen(form: Form) -> bool:
        if form.fits_anything:
            return len(form.faults) <= fewest
        return not 1 < nearest[len(form.faults)] < 2 * form.excess

    return list(filter(is_seen, fitting))
