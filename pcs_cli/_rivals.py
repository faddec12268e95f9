"""Set a result beside uniform p, the best Maxwell-Boltzmann p and the optimum, in bit and in dB."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

import pcs_ref as pr
from pcs_cli._console import Rate, Row, notice, table_row
from pcs_cli._inputs import OperatingPoint, read_points
from pcs_cli._plots import LEAST_GAP
from pcs_cli._progress import progress
from pcs_cli._sweep import Result, exact, optimum, rates
from pcs_core.constellation import energies, kind_of_points
from pcs_core.files.reading import naming

MOST_POINTS_FOR_OPTIMUM = 1024
SAME_POWER = 0.05  # dB
_KEYS = {"uniform": "uniform", "best MB": "maxwell_boltzmann", "optimum": "optimum"}


class Rivals:
    """They are on the constellation that --compare names, or else on each point's own.

    name is what the result is called beside them.
    """

    def __init__(self, args: Namespace, points: list[OperatingPoint], *, name: str) -> None:
        self.args, self.name, self.title = args, name, args.constellation
        self.named = None
        if isinstance(compare := getattr(args, "compare", None), str):
            self.named = read_points(compare, is_imdd="sigma1" in points[0].place).without_p()
            self.title += f" beside {compare}"
            if self.named.note:
                notice(self.named.note)
            for point in points:
                _check_rival(args, point, self._rival(point).constellation)
            _warn_of_powers(args, points[0], self._rival(points[0]).constellation)
        self.with_optimum = not getattr(args, "no_optimum", False)
        size = len(self._rival(points[0]).constellation)
        if self.with_optimum and size > MOST_POINTS_FOR_OPTIMUM:
            notice(
                "The optimum is slow for so many points and is left out; see the command optimize."
            )
            self.with_optimum = False

    def _rival(self, point: OperatingPoint) -> OperatingPoint:
        if self.named is None:
            return replace(point, p=None)
        with naming(self.args.compare):
            c: Any = self.named.select(point.place).constellation
        return replace(point, constellation=c, p=None)

    def beside(self, point: OperatingPoint) -> Result:
        args, metric, rival = self.args, self.args.metric, self._rival(point)
        table = {"uniform": rates(rival, None), self.name: rates(point, point.p)}
        if self.with_optimum:
            progress.stage(f"{point.label}, the best MB")
            link, demapper = (rival.constellation, rival.channel), rival.demapper
            mb = pr.best_maxwell_boltzmann(*link, metric=metric, demapper=demapper)
            table["best MB"] = rates(rival, mb.p)
            table["optimum"] = rates(rival, optimum(rival, args).p)

        own = table[self.name]
        row = point.place | {key: table[it][metric] for it, key in _KEYS.items() if it in table}
        if self.with_optimum:
            row["gap"] = row["optimum"] - own[metric]
        if isinstance(point.channel, pr.AWGN) and point.channel.constraint != "none":
            dimensions = point.constellation.dimensions
            row["shannon"] = dimensions / 2 * float(np.log2(1 + 10 ** (point.channel.snr_db / 10)))
        if (snr_db := _snr_of_uniform_p(rival, own[metric], metric)) is not None:
            row["gain_db"] = snr_db - point.channel.snr_db
        row |= {"seed": args.seed} | own
        method = f", {args.method}" if args.command == "learn" else ""
        title = f"{self.title}, {point.heading} {point.label}{method}, seed {args.seed}; in bit"
        return Result(row, [title, *self._lines(row, table)])

    def _lines(self, row: Row, table: dict[str, Row]) -> Iterator[str]:
        """table has the rates of the result and of each rival, by their names."""
        metric, metrics = self.args.metric, [it for it in ("mi", "bmi") if it in row]
        gaps = [f"{metric.upper()} gap"] if self.with_optimum else []
        yield table_row(["", "entropy", *map(str.upper, metrics), *gaps], 6)
        for name, found in table.items():
            cells = [name, found["entropy"], *(found.get(it, "") for it in metrics)]
            if self.with_optimum and name != "optimum":
                cells.append(_gap_text(row["optimum"], found[metric]))
            yield table_row(cells, 6)
        if "shannon" in row:
            yield table_row(["Shannon limit", "", *(row["shannon"] for _ in metrics)], 6)
        if "gain_db" in row:
            yield f"gain over uniform p at the same {metric.upper()}: {row['gain_db']:z.3f} dB"


def _gap_text(best: Rate, rate: Rate) -> str:
    gap, least = best - rate, max(LEAST_GAP, best.error + rate.error)
    return f"< {least:.1g}" if abs(gap) < least else f"{gap:.1e}"


def _check_rival(args: Namespace, point: OperatingPoint, rival: pr.Constellation) -> None:
    if rival.dimensions != point.constellation.dimensions:
        kinds = [kind_of_points(it.dimensions) for it in (rival, point.constellation)]
        raise ValueError(
            f"--compare {args.compare} has {kinds[0]} points, and yours are {kinds[1]}, so their "
            "rates a symbol do not compare; pass a constellation of your kind"
        )
    if args.metric == "bmi" and rival.labels is None:
        raise ValueError(f"--compare {args.compare} has no labels, so no BMI; pass one with labels")
    point.memoryless.output_window(rival.points)  # a channel refuses points that it cannot take


def _warn_of_powers(args: Namespace, point: OperatingPoint, rival: pr.Constellation) -> None:
    """Unscaled points are comparable if they share their peak power, or their average one."""
    if point.channel.constraint != "none":
        return
    yours, theirs = energies(point.constellation), energies(rival)
    sent = float(point.distribution @ yours)
    pairs = [(sent, theirs.mean()), (yours.mean(), theirs.mean()), (yours.max(), theirs.max())]
    if not any(np.isclose(a, b, rtol=10 ** (SAME_POWER / 10) - 1, atol=0) for a, b in pairs):
        cure = "Scale" if "sigma1" in point.place else "Pass --constraint average or peak, or scale"
        notice(
            f"warning: the points are sent unscaled, yours with the power {sent:.4g} and those of "
            f"{args.compare} with {theirs.mean():.4g}, so the rivals are not comparable. "
            f"{cure} them alike."
        )


def _snr_of_uniform_p(point: OperatingPoint, rate: float, metric: str) -> float | None:
    """At which it reaches the rate, on this kind of channel and with this demapper, if it does."""
    if isinstance(point.channel, pr.IMDD):
        return None
    progress.stage(f"{point.label}, the gain in dB")
    c, channel = point.constellation, point.channel
    try:
        snr_db = pr.required_snr(c, rate, metric=metric, constraint=channel.constraint)
    except ValueError:  # the rate is out of its reach, or too near an end of it
        return None
    snr_db += channel.snr_db - point.memoryless.snr_db  # the fibre's SNR differs by a constant
    if not (isinstance(point.demapper, pr.MaxLogDemapper) and metric == "bmi"):
        return snr_db

    def excess(snr_db: float) -> float:
        moved = replace(channel, snr_db=snr_db)
        there = replace(point, channel=moved, demapper=pr.MaxLogDemapper(moved))
        return exact(there, None, metric) - rate

    # Max-log needs at least the matched demapper's SNR, but for the error of its quadrature.
    if excess(snr_db) >= 0:
        return snr_db
    for reach in (0.25, 1, 4, 16, 64):
        if excess(snr_db + reach) > 0:
            return float(scipy.optimize.brentq(excess, snr_db, snr_db + reach, xtol=1e-4))
    return None
