"""The known mistakes, and how to mend each."""

from itertools import product

from pcs_core.arrays import LN2
from pcs_oracle._common.findings import Fault, Faults

MISSING_ENTROPY = Fault("missing_entropy_term", "entropy_term")
DOUBLED_ENTROPY = Fault("doubled_entropy_term", "entropy_term")
MISSING_SAMPLING = Fault("missing_sampling_term", "sampling_term")
MISSING_PRIOR = Fault("missing_prior_term", "prior_term")
MISSING_NORMALIZATION = Fault("missing_normalization_term", "normalization_term")
MISSING_NOISE = Fault("missing_noise_term", "noise_term")
MIXED_UNIT = Fault("mixed_units", "value")
MEAN_OVER_BITS = Fault("mean_over_bits", "value")

# The factors by which mistakes multiply the entropy term; and H and the scores, both in bit.
ENTROPY_COUNTS: list[tuple[float, Faults]] = [
    (1, ()),
    (0, (MISSING_ENTROPY,)),
    (2, (DOUBLED_ENTROPY,)),
]
MIXED_UNITS = ((1, LN2), (LN2, 1), (1, 1 / LN2), (1 / LN2, 1))

# This is no mistake, but it becomes one in a step of the optimiser.
UNNORMALIZED_P = (
    "This is the paper's (3): with p = w q it has a part along p. Normalise p, or step along "
    "gradient - q * (w @ gradient)."
)


def entropy_factors(bits: int | None) -> list[tuple[float, Faults]]:
    """Beside the sampling term, a wrong unit or a mean over so many bits is such a factor too."""
    units: list[tuple[float, Faults]] = [(1, ()), (LN2, (MIXED_UNIT,)), (1 / LN2, (MIXED_UNIT,))]
    means: list[tuple[float, Faults]] = [(1, ())]
    if bits is not None and bits > 1:
        means.append((bits, (MEAN_OVER_BITS,)))
    return [
        (times * unit * mean, counted + mixed + averaged)
        for (times, counted), (unit, mixed), (mean, averaged) in product(
            ENTROPY_COUNTS, units, means
        )
        if times or not (mixed or averaged)
    ]
