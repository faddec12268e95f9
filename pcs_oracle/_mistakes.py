"""The known mistakes: the ways to make each, and how to mend it."""

from typing import Any

from pcs_oracle._cases import Settings

CURES = {
    "nats": "The rate is in nats. Divide it by ln 2.",
    "negated": "This is the loss, the negative of the rate. Return the rate and its gradient.",
    "missing_entropy_term": "H(X) is constant in the graph. Compute it from the live p.",
    "missing_sampling_term": (
        "The gradient ignores that p decides how often each symbol is sent. Weight each score by "
        "p / q with p attached, or add each symbol's mean score to its entry of the gradient."
    ),
    "missing_prior_term": "The demapper's prior is constant in the graph. Give it the live p.",
    "missing_normalization_term": (
        "The power normalisation is constant in the graph. Compute the scale from the live p, and "
        "use it in both the channel and the demapper."
    ),
    "bitwise_entropy": (
        "H(X) is taken as the sum of the bits' entropies, but shaped bits are dependent. "
        "Use -sum p log2 p."
    ),
    "noise_variance": (
        "The noise variance is off by a factor of 2. On AWGN each of the D coordinates has the "
        "variance 10^(-snr_db / 10) / D, and the demapper's exponent divides by twice that."
    ),
    "uniform_normalization": "The power is normalised as if p were uniform. Use sum p |c|^2.",
    "prior_ignored": "The demapper leaves out the prior. Add ln p to the log-likelihoods.",
    "weights_ignored": "The scores are averaged unweighted. Weight each by its p / q.",
    "llr_sign": "The LLRs are read the wrong way round. With ln P(0) / P(1), positive means bit 0.",
    "max_log": "The demapper takes the largest term where it should sum. Use logsumexp.",
}

# These change how the samples are scored. The others only change how the parts are put together.
SCORING = (
    "noise_variance", "uniform_normalization", "prior_ignored", "weights_ignored", "llr_sign",
    "max_log",
)  # fmt: skip

Flaw = tuple[str, Any]


def possible_flaws(settings: Settings) -> list[Flaw]:
    """(mistake, way) for every way to make a mistake that these settings leave room for."""
    ways: dict[str, list[Any]] = {name: [True] for name in CURES}
    # Real and complex noise get confused in one of the two only; IM/DD has two variances.
    parts = ("all", 1, 2) if settings.channel == "awgn" else ("all", "sigma1", "sigma2")
    ways["noise_variance"] = [
        (factor, where, part)
        for part in parts
        for where in ("throughout", "demapper")
        for factor in (2.0, 0.5)
    ]
    ways["weights_ignored"] = ["plain", "with the sampling term"] * (settings.method == "weighted")
    ways["max_log"] = ["normalised", "against the best symbol"]
    if settings.metric == "mi":
        ways.update(bitwise_entropy=[], llr_sign=[], max_log=ways["max_log"][1:])
    if settings.channel == "imdd" or settings.constraint != "average":
        ways["uniform_normalization"] = []
    return [(name, way) for name in CURES for way in ways[name]]
