"""The words for what a check could not tell from a mistake, and the way to bring each out."""

from collections.abc import Iterable

NAMES = {
    "value": "the value",
    "gradient": "the gradient",
    "entropy_term": "the entropy term",
    "sampling_term": "the sampling term",
    "prior_term": "the prior term",
    "normalization_term": "the normalisation term",
    "noise_term": "the noise term",
    "transmitter": "the transmitter",
    "sampler": "the sampler",
}

_ERRORS = "an SNR at which symbols are mistaken"
_SHARPER = "a demapper that responds more to y (larger logits, or some training)"
_WAYS = {
    "value": _ERRORS,
    "gradient": "an operating point away from the optimum, with " + _ERRORS,
    "entropy_term": "a p further from uniform",
    "sampling_term": f"{_SHARPER}, and {_ERRORS}",
    "prior_term": _ERRORS,
    "normalization_term": f"{_SHARPER}, and {_ERRORS}",
    "noise_term": f"{_SHARPER}, and {_ERRORS}",
    "sampler": "a larger batch, or a p further from uniform",
}


def in_order(words: Iterable[str]) -> list[str]:
    chosen = set(words)
    return [word for word in NAMES if word in chosen]


def listed(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))


def passed(unjudged: list[str]) -> str:
    """How the first line of a pass begins."""
    return "PASSED (partial)" if unjudged else "PASSED"


def too_small(words: Iterable[str], precision: str) -> list[str]:
    """A paragraph on what the answer would also fit without."""
    if not (words := in_order(words)):
        return []
    ways = list(dict.fromkeys(_WAYS[word] for word in words))
    if precision != "float64":
        ways.insert(0, "float64" if precision == "float32" else "a step without autocast")
    return [
        f"Not judged: {listed([NAMES[word] for word in words])}. A mistake there would not show "
        f"beside the tolerance. To bring it out, try {'; or '.join(ways)}."
    ]
