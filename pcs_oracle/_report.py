"""The report that every check returns."""

import textwrap
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict. Print it to read it; it is true only if the check passed.

    mistakes: those that explain the answers, or else the values or a gradient alone.
    detectable_value_bias, detectable_gradient_bias: from `check_sampled`, in bit. A bias of this
        size in the value, or in any entry of the gradient in p, fails at least half of the time.
    rate, gap: from `check_result`, in bit. The exact rate of p, and the best known rate less that.
        `check_loss` gives the rate where it knows the channel.
    unjudged: what the answer claims, but the check could not tell from a mistake: any of "value",
        "gradient", "entropy_term", "sampling_term", "prior_term", "normalization_term",
        "noise_term", "transmitter" and "sampler". A pass of `check` is partial unless this is
        empty. `check_loss` passes only if it is empty, and is otherwise inconclusive.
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


def wrapped(*paragraphs: str) -> list[str]:
    """Break paragraphs into the lines of a report."""
    return [line for text in paragraphs for line in textwrap.wrap(text, 96, subsequent_indent="  ")]


def listed(phrases: list[str]) -> str:
    """Join phrases as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))
