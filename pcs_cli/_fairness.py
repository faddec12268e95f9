"""Warn where a result and the constellation that --compare names differ in more than shaping."""

from argparse import Namespace

import numpy as np

import pcs_ref as pr
from pcs_cli._console import notice
from pcs_cli._inputs import OperatingPoint
from pcs_core.arrays import blocks
from pcs_core.constellation import coordinates, energies, label_integers

SAME_POWER = 0.05  # dB
GRAY = 1.1  # bits in which the labels of neighbours differ on average; 1 for Gray labels


def warn_of_unlike_rivals(args: Namespace, point: OperatingPoint, rival: pr.Constellation) -> None:
    if args.compare is True:
        return
    if point.channel.constraint == "none":
        _warn_of_powers(args, point, rival)
    if args.metric == "bmi":
        for name, c in (args.constellation, point.constellation), (args.compare, rival):
            if _has_row_numbers(c) and not (args.labels and c is point.constellation):
                notice(
                    f"warning: the labels of {name} are its row numbers, which are no Gray labels, "
                    "so the comparison of the BMI shows the labels more than the shaping. Give it "
                    "its labels, or compare the MI."
                )


def _warn_of_powers(args: Namespace, point: OperatingPoint, rival: pr.Constellation) -> None:
    """Unscaled points are comparable if they share their peak power, or their average one."""
    yours, theirs = energies(point.constellation), energies(rival)
    sent = float(point.distribution @ yours)
    pairs = [(sent, theirs.mean()), (yours.mean(), theirs.mean()), (yours.max(), theirs.max())]
    if not any(np.isclose(a, b, rtol=10 ** (SAME_POWER / 10) - 1, atol=0) for a, b in pairs):
        cure = "Scale" if args.sigma1 else "Pass --constraint average or peak, or scale"
        notice(
            f"warning: the points are sent unscaled, yours with the power {sent:.4g} and those of "
            f"{args.compare} with {theirs.mean():.4g}, so the rivals are not comparable. "
            f"{cure} them alike."
        )


def _has_row_numbers(c: pr.Constellation) -> bool:
    """Rows that are sorted by their Gray labels do no harm."""
    if c.labels is None or not np.array_equal(label_integers(c.labels), np.arange(len(c))):
        return False
    x, differing = coordinates(c), []
    for rows in blocks(len(x), len(x)):
        distances = np.linalg.norm(x[rows, None] - x, axis=2)
        distances[distances == 0] = np.inf
        m, neighbour = np.nonzero(distances <= 1.05 * distances.min(axis=1, keepdims=True))
        differing.append((c.labels[rows][m] != c.labels[neighbour]).sum(axis=1))
    return bool(np.concatenate(differing).mean() > GRAY)
