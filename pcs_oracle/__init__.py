"""Check an implementation of MI or BMI and its gradient, and name its mistake.

    report = pcs_oracle.check_loss(loss, optimizer, indices=indices, demapped=logits, x=x, p=p)
    report = pcs_oracle.check(mine, parameter="logits")

The first judges one step of a training loop, by its own graph; it stands on `_loss` and
`_autodiff`. The second, in `_fixed`, runs fixed cases: `mine(case)` returns the rate in bit and, if
it has one, its gradient in `case.parameters`. See docs/oracle.md.
"""

from pcs_oracle._cases import Case
from pcs_oracle._fixed.checks import assert_matches, check, compare
from pcs_oracle._fixed.result import check_result
from pcs_oracle._fixed.sampled import check_sampled
from pcs_oracle._fixed.vectors import check_answers, vectors
from pcs_oracle._loss.verdict import check_loss
from pcs_oracle._report import Report

__all__ = [
    "Case",
    "Report",
    "assert_matches",
    "check",
    "check_answers",
    "check_loss",
    "check_result",
    "check_sampled",
    "compare",
    "vectors",
]
