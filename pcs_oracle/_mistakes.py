"""The known mistakes, and how to mend each. `_fixed/switches.py` shows how each is made."""

from collections.abc import Iterable
from typing import Any

import pcs_ref as pr

CURES = {
    "nats": "The rate is in nats. Divide it by ln 2.",
    "mixed_units": (
        "Of the entropy and the scores, one is in bit and the other in nats. A library's "
        "cross-entropy is in nats. Take both in nats, and divide their sum by ln 2."
    ),
    "negated": (
        "The sign is wrong. A loss is the negative of the rate, and an optimiser minimises it. The "
        "checks on fixed cases take the rate itself, and its gradient."
    ),
    "missing_entropy_term": "H(X) is constant in the graph. Compute it from the live p.",
    "doubled_entropy_term": (
        "The entropy's gradient is counted twice. If you add a term by hand, add only each "
        "symbol's mean score: autodiff already has the entropy's part."
    ),
    "missing_sampling_term": (
        "The gradient ignores that p decides how often each symbol is sent. Weight each score by "
        "p / q with p attached, or add each symbol's mean score to its entry of the gradient."
    ),
    "missing_prior_term": (
        "The demapper's prior is constant in the graph. Give it the live p. With a matched "
        "demapper the term's mean is 0, so the code is right on average; see check_sampled."
    ),
    "missing_normalization_term": (
        "The power normalisation is constant in the graph. Compute the scale from the live p and "
        "points, and use it in both the channel and the demapper."
    ),
    "missing_noise_term": (
        "The fibre's noise is constant in the graph. Compute the excess kurtosis, and from it the "
        "noise variance, from the live p."
    ),
    "mean_over_bits": "The bits' scores are averaged. The BMI takes their sum.",
    "bitwise_entropy": (
        "H(X) is taken as the sum of the bits' entropies, but shaped bits are dependent. "
        "Use -sum p log2 p."
    ),
    "uniform_entropy": "H(X) is taken as log2 M, as for uniform p. Use -sum p log2 p.",
    "noise_variance": (
        "The noise variance is not the channel's. Look for a factor of 2, or a standard deviation "
        "in the place of a variance."
    ),
    "snr_per_bit": "The SNR is taken for Eb/N0. snr_db is per symbol: Es/N0 for complex points.",
    "uniform_normalization": "The power is normalised as if p were uniform. Use sum p |c|^2.",
    "batch_power": (
        "The power is normalised over the batch, so p does not set the scale, and nothing keeps p "
        "from the costly points. Use sum p |c|^2, with the live p."
    ),
    "prior_ignored": "The demapper leaves out the prior. Add ln p to the log-likelihoods.",
    "weights_ignored": "The scores are averaged unweighted. Weight each by its p / q.",
    "llr_sign": "The LLRs are read the wrong way round. With ln P(0) / P(1), positive means bit 0.",
    "max_log": "The demapper takes the largest term where it should sum. Use logsumexp.",
    "partly_normalized": (
        "Some use of p is not normalised in the graph, so the gradient has a part along p, which "
        "an optimiser follows. Compute p once, as softmax(logits) or w q / sum(w q), with nothing "
        "detached. Take the entropy, the scale and the weights p / q all from that p."
    ),
    "unnormalized_scores": (
        "The scores are not logarithms of a distribution. Take log_softmax over the symbols, with "
        "nothing detached; for the bits, take each one's logsigmoid."
    ),
    "probabilities_as_logits": (
        "A softmax or a sigmoid comes before a loss that applies its own, such as cross_entropy or "
        "BCEWithLogits. The demapper can then never be sure of anything. Remove the first of the "
        "two."
    ),
    "wrong_sampler": (
        "The symbols come from another distribution than the weights need: weights w are unbiased "
        "for draws from p / w. A Gumbel sampler takes argmax(ln p - ln(-ln u)) for uniform u: ln p "
        "and not p, and no temperature on ln p alone."
    ),
    "straight_through": (
        "The draw is in the graph, as with a hard Gumbel-softmax. That gives a biased gradient in "
        "place of the sampling term. Detach the draw, and weight each score by "
        "p[i] / p[i].detach()."
    ),
    "absent_symbols": (
        "Weights p / q need every symbol in the batch. An absent one adds its entropy and no "
        "score, so the rate is too high, and p moves to the symbols that are not sent. Send each "
        "symbol at least once, as with the counts of pcs_ref.quantize(p, N)."
    ),
    "wrong_noise": (
        "The noise is not the channel's. Draw it anew for each sample and each coordinate, from a "
        "normal distribution. If the code is meant to have another channel, leave out channel."
    ),
}


def cures(mistakes: Iterable[str]) -> list[str]:
    """Return a paragraph for each mistake."""
    return [f"Mistake {name}: {CURES[name]}" for name in mistakes]


def noise_of(channel: Any) -> str:
    """Return a sentence on the noise that this channel has."""
    if isinstance(channel, pr.IMDD):
        return "On IM/DD, y = (x + sigma1 z_0)^2 + sigma2 z_1, for standard normal z_0 and z_1."
    if isinstance(channel, pr.AWGN | pr.Fiber):
        return (
            f"At {channel.snr_db:.4g} dB and unit power, each of the D real coordinates has the "
            f"variance {10 ** (-channel.snr_db / 10):.4g} / D."
        )
    return "The mean and the variance that are due come from channel.moments(x)."
