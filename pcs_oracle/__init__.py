"""Check an implementation of MI or BMI and its gradient, and name its mistake.

    report = pcs_oracle.check(mine, parameter="logits", method="any")

where `mine(case)` returns the rate in bit and, if it has one, its gradient in `case.parameters`.
See docs/oracle.md.

`check_step` judges a step of a training loop instead, and has the folder _step to itself.

Any other check starts in _checks, _sampled or _vectors. Its _settings choose the _cases. For each
of those, _answers calls the code, and _estimators holds the answer against the reference of a
_trial, or against what follows from the code's _own_scores. Then _transmitter tests where such
scores came from. After a pass, _visibility finds what it has not shown. After a failure, _advice
looks for a way out, and _diagnosis fits the known _mistakes. _verdict puts it all into a _report.
"""

from pcs_oracle._cases import Case
from pcs_oracle._checks import assert_matches, check, check_result, compare
from pcs_oracle._report import Report
from pcs_oracle._sampled import check_sampled
from pcs_oracle._step.verdict import check_step
from pcs_oracle._vectors import check_answers, vectors

__all__ = [
    "Case",
    "Report",
    "assert_matches",
    "check",
    "check_answers",
    "check_result",
    "check_sampled",
    "check_step",
    "compare",
    "vectors",
]
