"""The ways in which an answer can have each mistake. They decide no pass."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.arrays import Array
from pcs_oracle._common.mistakes import ENTROPY_COUNTS, MIXED_UNITS
from pcs_oracle._settings import Settings

# The parts that add up to each kind of number.
TERMS = {
    "value": ("entropy", "scores"),
    "gradient": ("entropy", "sampling", "prior", "normalization", "noise"),
    "points_gradient": ("scores", "normalization", "noise"),
}

Flaw = tuple[str, Any]  # a mistake, and the way in which it is made


@cache
def named_factors() -> tuple[dict[tuple[Flaw, ...], int], dict[str, Array]]:
    """Most mistakes only multiply terms. The row of each set of those, and each kind's factors."""
    units = [("", (1, 1)), ("nats", (LN2, LN2))]  # factors on the entropy and on the scores
    units += [("mixed_units", it) for it in MIXED_UNITS]
    lost = ((0, 0), (0, 1))  # factors in the gradient in p and in the points' gradient
    choices: list[list[tuple[str, Any]]] = [
        units,
        [("", 1), ("negated", -1)],
        [(faults[0].mistake if faults else "", times) for times, faults in ENTROPY_COUNTS],
        [("", 1), ("missing_sampling_term", 0)],
        [("", 1), ("missing_prior_term", 0)],
        [("", (1, 1)), *(("missing_normalization_term", it) for it in lost)],
        [("", (1, 1)), *(("missing_noise_term", it) for it in lost)],
    ]
    places: dict[tuple[Flaw, ...], int] = {}
    rows: list[list[float]] = []
    for choice in product(*choices):
        (h, g), sign, entropy, sampling, prior, scale, noise = (factor for _, factor in choice)
        in_p, in_points = [sampling, prior, scale[0], noise[0]], [1, scale[1], noise[1]]
        places[tuple(flaw for flaw in choice if flaw[0])] = len(rows)
        rows.append([sign * f for f in (h, g, h * entropy, *(g * k for k in in_p + in_points))])
    ends = np.cumsum([len(terms) for terms in TERMS.values()])
    return places, dict(zip(TERMS, np.split(np.array(rows), ends[:-1], axis=1), strict=True))


def scoring_flaws(settings: Settings) -> list[Flaw]:
    """The ways to score the samples wrongly that these settings leave room for."""
    imdd, bitwise = settings.channel == "imdd", settings.metric == "bmi"
    # Real and complex noise get confused in one of the two only; IM/DD has two variances.
    parts = ("all", "sigma1", "sigma2") if imdd else ("all", 1, 2)
    ways: dict[str, Any] = {
        "noise_variance": product((2.0, 0.5), ("throughout", "demapper"), parts),
        "prior_ignored": [True],
        "max_log": ["against the best symbol"],
    }
    if bitwise:
        ways.update(llr_sign=[True], max_log=["normalised", "against the best symbol"])
    if settings.method == "weighted":
        ways["weights_ignored"] = ["plain", "with the sampling term"]
    if not imdd:
        ways["snr_per_bit"] = ["label bits", "entropy", "label bits, N0 / 2"]
    if not imdd and settings.constraint == "average":
        ways["uniform_normalization"] = [True]
        ways["batch_power"] = [] if settings.method == "exact" else [True]
    return [(name, way) for name in ways for way in ways[name]]
