"""The report that every check returns."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict. Print it to read it; it is true only if the check passed.

    mistakes: those that explain the answers, or else the values or a gradient alone.
    detectable_value_bias, detectable_gradient_bias: from `check_sampled`, in bit. A bias of this
        size in the value, or in any entry of the gradient in p, fails at least half of the time.
    rate, gap: from `check_result`, in bit. The exact rate of p, and the best known rate less that.
        `check_loss` and `check_step` give the rate where they know the channel.
    unjudged: what the answer claims, but the check could not tell from a mistake: any of "value",
        "gradient", "entropy_term", "sampling_term", "prior_term", "normalization_term",
        "noise_term", "transmitter" and "sampler". A pass is partial unless this is empty.
    """

    passed: bool
    mistakes: list[str]
    text: str
    detectable_value_bias: float | None = None
    detectable_gradient_bias: float | None = None
    rate: float | None = None
    gap: float | None = None
    unjudged: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"unjudged": []} | state)  # the pickles of releases up to 1.2 lack it

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.text
