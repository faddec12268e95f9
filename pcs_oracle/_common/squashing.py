"""Whether a demapper's output comes from a softmax or a sigmoid, judged by its values."""

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.findings import Finding

# An untrained network's logits are small, and may lie between 0 and 1 by chance. These bound how
# often a column of them does so; how often it also reaches the middle, where an untrained sigmoid
# lies; and how often such logits come near both ends, as a trained sigmoid does.
INSIDE, IN_THE_MIDDLE, AT_BOTH_ENDS = 0.25, 0.08, 0.01
BEYOND_CHANCE = 1e-3

MAY_BE_SQUASHED = Finding(
    [
        "Not judged: the value. The loss takes demapped for logits, but all of it lies between 0 "
        "and 1. If a sigmoid made it, remove that. If not, check again after some training."
    ],
    unjudged=("value",),
)


def is_distribution(output: Array) -> bool:
    """Whether each row is one, to the rounding of half precision."""
    if output.min() < 0 or output.shape[1] < 2:
        return False
    return bool(np.abs(output.sum(axis=1) - 1).max() < 0.02)


def is_squashed(output: Array) -> bool | None:
    """None if it may be a sigmoid's, but logits could lie so too."""
    lowest, highest = output.min(axis=0), output.max(axis=0)
    if is_distribution(output):
        return True
    if lowest.min() < 0 or highest.max() > 1:
        return False
    if lowest.min() == 0 and highest.max() < 1:  # a ReLU's; a sigmoid saturates at 1 far sooner
        return False
    chance = np.where((lowest < 0.6) & (highest > 0.4), IN_THE_MIDDLE, INSIDE).prod()
    if highest.max() - lowest.min() > 0.98:
        chance *= AT_BOTH_ENDS
    return True if chance < BEYOND_CHANCE else None
