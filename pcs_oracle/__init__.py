"""Check an implementation of MI or BMI and its gradient, and name its mistake.

    report = pcs_oracle.check(mine, parameter="logits", method="any")

where `mine(case)` returns the rate in bit and, if it has one, its gradient in `case.parameters`.
See docs/oracle.md.
"""

from pcs_oracle._cases import Case
from pcs_oracle._checks import assert_matches, check, compare
from pcs_oracle._report import Report
from pcs_oracle._result import check_result
from pcs_oracle._sampled import check_sampled
from pcs_oracle._vectors import check_answers, vectors

__all__ = [
    "Case",
    "Report",
    "assert_matches",
    "check",
    "check_answers",
    "check_result",
    "check_sampled",
    "compare",
    "vectors",
]
