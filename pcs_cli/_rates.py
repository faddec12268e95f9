"""The commands that give a distribution and its rates at each operating point."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli import _plots, _saving, _writing
from pcs_cli._console import Row, notice, point_text, say, say_json, say_row
from pcs_cli._exact import optimum, rates
from pcs_cli._fairness import warn_of_unlike_rivals
from pcs_cli._inputs import (
    OperatingPoint,
    constellation_and_p,
    operating_points,
    rival_constellation,
    sweep,
    within_limit,
)
from pcs_cli._progress import progress
from pcs_cli._rivals import Rivals
from pcs_core.constellation import coordinates
from pcs_core.validation import distribution

_HEADINGS = {"mi": "MI", "bmi": "BMI", "metric": "maximised"}


def prepare(args: Namespace) -> list[OperatingPoint]:
    names = "constellation", "labels", "probabilities", "compare"
    inputs = [it for name in names if isinstance(it := getattr(args, name, None), str)]
    if args.out is not None:
        _writing.check_path("--out", args.out, (".json", ".csv", ".mat"), inputs)
    if args.plot is not None:
        _writing.check_path("--plot", args.plot, (".png", ".pdf", ".svg"), inputs)
        args.plot = args.plot if _plots.available() else None
    return operating_points(args)


def say_that_entropy_is_a_start(args: Namespace) -> None:
    if args.entropy is not None:
        notice(
            "--entropy only sets the start, and the result may have any entropy. For the rate at "
            "a fixed entropy, use the command rate."
        )


def _tabulate(
    args: Namespace, points: list[OperatingPoint], solve: Callable[[OperatingPoint], Row]
) -> None:
    """One line for each operating point; for a single one with few points, p as well."""
    keeper = _saving.Keeper(args, points[0].constellation)
    rows: list[Row] = []
    width = len(points[0].heading)
    progress.plan(len(points))
    for point in points:
        progress.stage(f"{point.label}, {args.command}")
        result = solve(point)
        rows.append(point.place | result)
        keeper.keep(rows, complete=len(rows) == len(points))
        progress.advance()
        if args.json:
            say_json(rows[-1])
            continue
        shown: Row = {key: result[key] for key in result if np.isscalar(result[key])}
        if len(rows) == 1:
            say_row([point.heading, *(_HEADINGS.get(key, key) for key in shown)], first=width)
        shown |= {key: f"{shown[key]:.1e}" for key in shown.keys() & {"error", "residual"}}
        say_row(
            [point.label, *(_HEADINGS.get(str(cell), cell) for cell in shown.values())], first=width
        )
    if not args.json and len(rows) == 1 and len(rows[0]["p"]) <= 16 and args.command != "rate":
        say("p: " + " ".join(f"{p:.6f}" for p in rows[0]["p"]))
        if "points" in rows[0]:
            say("points: " + " ".join(point_text(c, 6) for c in rows[0]["points"]))
    if args.plot:
        _plots.plot_results(args.plot, points, rows)


def rate(args: Namespace) -> None:
    """exact entropy, MI and BMI, in bit; with --compare, beside their rivals"""
    points = prepare(args)
    if args.compare is None:
        _tabulate(args, points, lambda point: rates(point, point.p))
        return
    rivals = Rivals(args, rival_constellation(args, points[0]), name="yours")
    warn_of_unlike_rivals(args, points[0], rivals.constellation)
    keeper = _saving.Keeper(args, points[0].constellation)
    rows: list[Row] = []
    progress.plan(len(points))
    for point in points:
        comparison = rivals.beside(point, point.p)
        rows.append(comparison.row)
        keeper.keep(rows, complete=len(rows) == len(points))
        title = args.constellation
        if args.compare is not True:
            title += f" beside {args.compare}"
        rivals.say(comparison, f"{title}, {point.heading} {point.label}")
        progress.advance()
    if args.plot:
        on = "" if args.compare is True else Path(args.compare).name
        _plots.plot_results(args.plot, points, rows, _plots.Legend(args.metric, rivals.name, on))


def optimize(args: Namespace) -> None:
    """the best p, points or both, from exact gradients"""
    points, moves = prepare(args), args.vary != "probabilities"
    if args.vary != "points":
        say_that_entropy_is_a_start(args)
    if moves and args.out and len(points) > 1:
        raise ValueError(f"--out holds one constellation, so --vary {args.vary} takes one SNR")

    def solve(point: OperatingPoint) -> Row:
        best = optimum(point, args, starts=args.starts, vary=args.vary, p=point.p)
        c: Any = best.constellation
        row = rates(replace(point, constellation=c), best.p)
        row |= {"residual": best.residual, "metric": args.metric}
        return row | {"points": coordinates(c)} if moves else row

    _tabulate(args, points, solve)
    if moves:
        notice(
            "This is a lower bound on the optimum: the best of the maxima that the starts led to."
        )


def capacity(args: Namespace) -> None:
    """bounds on the capacity, by Blahut-Arimoto"""
    if args.metric != "mi":
        raise ValueError(
            "--metric bmi is not concave, so Blahut-Arimoto does not apply; use optimize"
        )

    def solve(point: OperatingPoint) -> Row:
        r = pr.capacity(point.constellation, point.channel, tol=args.tol)
        bounds = {"lower": r.lower, "upper": r.upper, "scale": r.scale}
        return bounds | {"entropy": pr.entropy(r.p), "p": r.p}

    _tabulate(args, prepare(args), solve)


def snr(args: Namespace) -> None:
    """the SNR in dB at which a rate or an NGMI is reached, on AWGN"""
    if (args.rate is None) == (args.ngmi is None):
        raise ValueError("pass either --rate or --ngmi")
    metric = args.metric or ("mi" if args.ngmi is None else "bmi")
    if args.ngmi is not None and metric == "mi":
        raise ValueError("--ngmi is a normalised BMI; leave out --metric mi")
    args.constellation = args.constellation or "256qam"
    entropies = [] if args.entropy is None else sweep("--entropy", args.entropy)
    args.entropy = entropies[0] if entropies else None
    c, distributions = constellation_and_p(args, places=[None])
    distributions = [*distributions, *(pr.maxwell_boltzmann(c, entropy=it) for it in entropies[1:])]
    targets = sweep("--rate", args.rate) if args.ngmi is None else sweep("--ngmi", args.ngmi)
    within_limit(len(distributions) * len(targets))
    tasks = [(p, _target(args, c, p, it)) for p in distributions for it in targets]

    progress.plan(len(tasks))
    for k, (p, row) in enumerate(tasks):
        options = {"metric": metric, "constraint": args.constraint or "average"}
        snr_db = pr.required_snr(c, row["rate"], p, **options)
        progress.advance()
        entropy = row.pop("entropy")
        if args.json:
            say_json(row | {"metric": metric, "entropy": entropy, "snr_db": snr_db})
            continue
        if k == 0:
            headings = ["NGMI" if key == "ngmi" else metric.upper() for key in row]
            say_row([*headings, "entropy", "SNR (dB)"], 6)
        say_row([*row.values(), entropy, f"{snr_db:.4f}"], 6)


def _target(args: Namespace, c: pr.Constellation, p: Any, target: float) -> Row:
    """The rate that one value of --rate or --ngmi asks of p, if p can reach it."""
    entropy = pr.entropy(distribution(p, len(c)))
    if args.ngmi is None:
        if not 0 < target < entropy:
            raise ValueError(
                f"--rate is {target:.9g} bit; pass one above 0 and below the entropy of p, "
                f"{entropy:.9g} bit"
            )
        return {"rate": target, "entropy": entropy}
    if c.labels is None:
        raise ValueError("--ngmi needs labels; pass them with --labels")
    bits = c.labels.shape[1]
    if not 1 - entropy / bits < target < 1:
        raise ValueError(
            f"--ngmi is {args.ngmi}; with an entropy of {entropy:.9g} bit, pass one above "
            f"{1 - entropy / bits:.6g} and below 1"
        )
    return {"ngmi": target, "rate": entropy - (1 - target) * bits, "entropy": entropy}
