"""Tests 1 and 2 in turn, for each reading of the demapper's output that the first allows."""

from typing import NamedTuple

from pcs_oracle._common.findings import Finding, finding_of
from pcs_oracle._common.scores import LOGITS
from pcs_oracle._common.squashing import MAY_BE_SQUASHED, is_squashed
from pcs_oracle._graph.draw import Draw
from pcs_oracle._graph.faults import judge_gradient
from pcs_oracle._graph.gradient import Form
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.weights import Weights, judge_weights


class Reading(NamedTuple):
    """weights: None if test 1 failed or showed nothing. forms: those that fit best in test 2."""

    weights: Weights | None
    forms: list[Form]
    findings: list[Finding]

    @property
    def badness(self) -> tuple[bool, int]:
        """A gradient that no form fits is worse than any number of mistakes."""
        return not self.forms, sum(it.wrong for it in self.findings)


def best_readings(inputs: Inputs, draw: Draw) -> list[Reading]:
    """One; or two, if the MI and the BMI fit equally well."""
    squashed = is_squashed(inputs.output)
    if squashed is not False and (by_the_graph := inputs.graph.is_squashed()) is not None:
        squashed = by_the_graph
    fitting = judge_weights(inputs, is_squashed=bool(squashed))
    if isinstance(fitting, Finding):
        return [Reading(None, [], [fitting])]
    readings = [_reading(inputs, draw, it, may_be_squashed=squashed is None) for it in fitting]
    least = min(it.badness for it in readings)
    return [it for it in readings if it.badness == least]


def _reading(inputs: Inputs, draw: Draw, weights: Weights, *, may_be_squashed: bool) -> Reading:
    scoring = weights.output.scoring
    findings = list(map(finding_of, scoring.faults))
    if may_be_squashed and scoring.holds == LOGITS:
        findings.append(MAY_BE_SQUASHED)
    findings.append(Finding([f"The demapper gives {weights.output.description}."]))
    if not inputs.source.is_trained:
        return Reading(weights, [], findings)
    forms, on_p = judge_gradient(inputs, weights, is_soft=draw.is_soft)
    return Reading(weights, forms, findings + on_p)
