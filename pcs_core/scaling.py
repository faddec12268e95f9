"""The scale s, which turns the points c into the sent points x = s c."""

from pcs_core.arrays import FloatArray
from pcs_core.validation import MAX_MAGNITUDE

CONSTRAINTS = ("average", "peak", "none")


def scale(
    energy: FloatArray, constraint: str | None, p: FloatArray, *, peak: float | None = None
) -> float:
    """s for points with |c_m|^2 = energy: it makes the average or the peak power 1."""
    if constraint not in ("average", "peak"):
        return 1.0
    peak = peak or energy.max()
    power = float(p.dot(energy)) if constraint == "average" else peak
    if power <= peak / MAX_MAGNITUDE:
        raise ValueError(
            "points have no power under p, so they cannot be normalised; "
            'use a point away from 0, or constraint="none"'
        )
    return float(power**-0.5)


def peak_shares(energy: FloatArray) -> FloatArray:
    """The derivative of the peak power in each energy. Points that tie share it equally."""
    tied = energy >= energy.max() * (1 - 1e-15)  # equal but for rounding
    return tied / tied.sum()
