"""Set a result beside uniform p, the best Maxwell-Boltzmann p and the optimum, in bit and in dB."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

import pcs_ref as pr
from pcs_cli._console import Row, notice, say, say_json, say_row
from pcs_cli._exact import exact, optimum, rates
from pcs_cli._inputs import OperatingPoint
from pcs_cli._plots import LEAST_GAP
from pcs_cli._progress import progress

MOST_POINTS_FOR_OPTIMUM = 1024
_KEYS = {"uniform": "uniform", "best MB": "maxwell_boltzmann", "optimum": "optimum"}


class Comparison(NamedTuple):
    """row is what is saved. table has the rates of the result and of each rival, by their names."""

    row: Row
    table: dict[str, Row]


class Rivals:
    """Those on one constellation. name is what the result is called beside them."""

    def __init__(self, args: Namespace, constellation: pr.Constellation, *, name: str) -> None:
        self.args, self.constellation, self.name = args, constellation, name
        self.with_optimum = not getattr(args, "no_optimum", False)
        if self.with_optimum and len(constellation) > MOST_POINTS_FOR_OPTIMUM:
            notice(
                "The optimum is slow for so many points and is left out; see the command optimize."
            )
            self.with_optimum = False

    def beside(self, point: OperatingPoint, p: Any) -> Comparison:
        args, metric = self.args, self.args.metric
        rival = replace(point, constellation=self.constellation, p=None)
        table = {"uniform": rates(rival, None), self.name: rates(point, p)}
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
        return Comparison(row | {"seed": args.seed} | own, table)

    def say(self, comparison: Comparison, title: str) -> None:
        (row, table), metric = comparison, self.args.metric
        if self.args.json:
            say_json(row)
            return
        say(f"{title}, seed {self.args.seed}; in bit")
        metrics = [it for it in ("mi", "bmi") if it in row]
        gaps = [f"{metric.upper()} gap"] if self.with_optimum else []
        say_row(["", "entropy", *map(str.upper, metrics), *gaps], 6)
        for name, found in table.items():
            cells = [name, found["entropy"], *(found.get(it, "") for it in metrics)]
            if self.with_optimum and name != "optimum":
                cells.append(_gap_text(row["optimum"] - found[metric]))
            say_row(cells, 6)
        if "shannon" in row:
            say_row(["Shannon limit", "", *(row["shannon"] for _ in metrics)], 6)
        if "gain_db" in row:
            say(f"gain over uniform p at the same {metric.upper()}: {row['gain_db']:z.3f} dB")


def _gap_text(gap: float) -> str:
    return f"< {LEAST_GAP:g}" if abs(gap) < LEAST_GAP else f"{gap:.1e}"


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
        return exact(there, None, metric).value - rate

    # Max-log needs at least the matched demapper's SNR, but for the error of its quadrature.
    if excess(snr_db) >= 0:
        return snr_db
    for reach in (0.25, 1, 4, 16, 64):
        if excess(snr_db + reach) > 0:
            return float(scipy.optimize.brentq(excess, snr_db, snr_db + reach, xtol=1e-4))
    return None
