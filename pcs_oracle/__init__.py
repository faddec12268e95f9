"""Check an implementation of MI or BMI and its gradient, and name its mistake.

    report = pcs_oracle.check_loss(loss, optimizer, indices=indices, demapped=logits, x=x, p=p)
    report = pcs_oracle.check(mine, parameter="logits", method="any")

The first judges one step of a PyTorch loop, before backward(). The second runs fixed cases:
`mine(case)` returns the rate in bit and, if it has one, its gradient in `case.parameters`.
See docs/oracle.md.

`check` and its kin start in _checks, _sampled and _vectors, and stand on the folder _answer.
`check_loss` has the folder _graph, and `check_step` has _step. What they all know is in _common.
"""

from pcs_oracle._cases import Case
from pcs_oracle._checks import assert_matches, check, check_result, compare
from pcs_oracle._loss.verdict import check_loss
from pcs_oracle._report import Report
from pcs_oracle._sampled import check_sampled
from pcs_oracle._vectors import check_answers, vectors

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
