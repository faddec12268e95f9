"""What test 2 has shown: a mistake, a term that it could not judge, or what it measured."""

from collections.abc import Iterator

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.findings import Finding, finding_of
from pcs_oracle._common.mistakes import (
    DOUBLED_ENTROPY,
    MEAN_OVER_BITS,
    MISSING_SAMPLING,
    UNNORMALIZED_P,
)
from pcs_oracle._common.terms import Factors
from pcs_oracle._common.unjudged import too_small
from pcs_oracle._graph.gradient import Form, all_forms, fitting_forms
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.weights import Weights

ONE_NUMBER = 2e-3  # one parameter's gradient lies further from a form too often by chance
_FAILED = "Test 2, of the gradient in p, failed."
_BY_HAND = "If you add the sampling term to .grad by hand, check after that, with use_grad=True."
_FITS_ANYTHING = Finding(
    [
        "Not judged: the gradient in p. With so few parameters of p, some baseline explains any "
        "gradient. Check a step without a baseline, or with a logit for each symbol."
    ],
    unjudged=("gradient", "entropy_term", "sampling_term"),
)


def judge_gradient(
    inputs: Inputs, weights: Weights, *, is_soft: bool
) -> tuple[list[Form], list[Finding]]:
    """The forms that fit best, and the findings. is_soft: whether the draw is in the graph."""
    forms = all_forms(inputs, weights)
    if not (fitting := fitting_forms(forms, inputs.precision)):
        return [], [] if is_soft else [_unknown(forms)]
    if not fitting[0].freedom or (fitting[0].freedom == 1 and fitting[0].residual > ONE_NUMBER):
        return [], [_FITS_ANYTHING]
    best = [it for it in fitting if len(it.faults) == len(fitting[0].faults)]
    if fitting[0].mistakes:
        return best, list(_mistakes(best, is_soft=is_soft))
    return [it for it in best if not it.mistakes], list(_doubts(inputs, fitting))


def _mistakes(best: list[Form], *, is_soft: bool) -> Iterator[Finding]:
    """A name must be in every form that fits best."""
    options = list(dict.fromkeys(it.mistakes for it in best))
    if {MEAN_OVER_BITS, DOUBLED_ENTROPY} <= {fault for it in options for fault in it}:
        # With two bits, both double the entropy term. A usual unit of the loss tells them apart.
        u = abs(best[0].carried.weighting.u)
        as_mean, as_sum = (np.isclose(it, [1, 1 / LN2], 0.01).any() for it in (2 * u, u))
        options = [it for it in options if (MEAN_OVER_BITS in it) == as_mean or as_mean == as_sum]

    certain = [fault for fault in options[0] if all(fault in it for it in options)]
    for fault in certain:
        if fault != MISSING_SAMPLING:
            yield finding_of(fault)
        elif not is_soft:  # or else straight_through stands in its place
            yield from (finding_of(fault), Finding([_BY_HAND]))
    if len(options) > 1:
        others = ([it.mistake for it in faults if it not in certain] for faults in options)
        names = "; ".join(" with ".join(it) for it in others if it)
        yield Finding([f"{_FAILED} These fit equally well: {names}."], "the step is wrong")


def _doubts(inputs: Inputs, fitting: list[Form]) -> Iterator[Finding]:
    """For a right gradient: each term without which it would fit too."""
    source, rivals = inputs.source, {fault for it in fitting for fault in it.mistakes}
    words = {"sampling_term" if it == MISSING_SAMPLING else "entropy_term" for it in rivals}
    if source.is_uniform:
        words.discard("entropy_term")
        yield Finding(["At this uniform p, the entropy term is 0."])
    if words:
        yield Finding(too_small(words, inputs.precision), unjudged=tuple(words))
    if not source.is_normalized:
        yield Finding([UNNORMALIZED_P])


def _unknown(forms: list[Form]) -> Finding:
    nearest = min((it for it in forms if not it.mistakes), key=lambda it: it.residual)
    carried = nearest.carried
    lines = [
        f"{_FAILED} If the loss has a penalty that depends on p, as one on the scaled points does, "
        "pass the loss without the penalty. The gradient that does not pass through demapped "
        f"misses the entropy and sampling terms by {nearest.residual:.2g} of a typical term, where "
        f"{carried.limit:.1g} is allowed."
    ]
    terms = np.array([Factors(exact_entropy=1), Factors(sampling=1)]) @ carried.parts
    basis = np.vstack([terms, carried.directions])
    factors = np.linalg.lstsq(basis.T, carried.found)[0]
    if nearest.freedom > 2 and np.linalg.norm(factors @ basis - carried.found) <= carried.limit:
        lines.append(
            f"It fits with {factors[0]:z.3f} times the entropy term and {factors[1]:z.3f} times "
            "the sampling term. Both factors must be 1."
        )
    if near := [it for it in forms if it.residual <= carried.limit]:
        faults = min(near, key=lambda it: (len(it.mistakes), it.residual)).mistakes
        names = " with ".join(it.mistake for it in faults)
        lines.append(f"It is near {names}, but with so few parameters of p that may be chance.")
    return Finding(lines, "the gradient in p is not the right one")
