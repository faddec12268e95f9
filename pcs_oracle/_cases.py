"""The input of the code under test. Pickles name this module."""

from dataclasses import dataclass

from pcs_core.arrays import Array


@dataclass(frozen=True, eq=False)
class Case:
    """One input for the code under test, in float64 and int64. The arrays are its own to keep.

    points: (M, D), before scaling. labels: (M, K) bits. p: (M,).
    parameters: (M,); p itself, the weights p / q with q = bincount(indices) / N, or logits ln p.
    indices: (N,), shuffled. noise: standard normal, (N, D) for AWGN and (N, 2) for IM/DD.
    Either snr_db and constraint or sigma1 and sigma2 are set; the other two are None.
    eta_ratio is set on the fibre alone.
    """

    name: str
    points: Array
    labels: Array
    p: Array
    parameters: Array
    indices: Array
    noise: Array
    metric: str
    snr_db: float | None = None
    constraint: str | None = None
    sigma1: float | None = None
    sigma2: float | None = None
    eta_ratio: float | None = None
