"""The commands that give a distribution and its rates at each operating point."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli import _plots
from pcs_cli._console import Row, notice, point_text, say_json, say_row, table_row
from pcs_cli._inputs import OperatingPoint, Transmitter, require_labels, sweep, within_limit
from pcs_cli._progress import progress
from pcs_cli._rivals import Rivals
from pcs_cli._sweep import Result, optimum, prepare, rates, run_sweep
from pcs_core.constellation import coordinates
from pcs_core.validation import distribution

_HEADINGS = {"mi": "MI", "bmi": "BMI", "metric": "maximised"}


def _tabulate(
    args: Namespace, points: list[OperatingPoint], solve: Callable[[OperatingPoint], Row]
) -> None:
    """Print one line for each operating point; for a single one with few points, p as well."""

    def solve_and_word(point: OperatingPoint) -> Result:
        row, width = solve(point), len(point.heading)
        shown: Row = {key: value for key, value in row.items() if np.isscalar(value)}
        shown |= {key: f"{shown[key]:.1e}" for key in shown.keys() & {"error", "residual"}}
        headings = [point.heading, *(_HEADINGS.get(key, key) for key in shown)]
        cells = [point.label, *(_HEADINGS.get(str(cell), cell) for cell in shown.values())]
        lines = [table_row(headings, first=width)] if point is points[0] else []
        lines.append(table_row(cells, first=width))
        if len(points) == 1 and len(row["p"]) <= 16 and args.command != "rate":
            lines.append("p: " + " ".join(f"{p:.6f}" for p in row["p"]))
            if "points" in row:
                lines.append("points: " + " ".join(point_text(c, 6) for c in row["points"]))
        return Result(row, lines)

    rows = run_sweep(args, points, solve_and_word)
    if args.plot:
        _plots.plot_results(args.plot, points, rows)


def rate(options: Namespace) -> None:
    """exact entropy, MI and BMI, in bit; with --compare, beside their rivals"""
    args, points = prepare(options)
    if args.compare is None:
        _tabulate(args, points, lambda point: rates(point, point.p))
        return
    rivals = Rivals(args, points, name="yours")
    rows = run_sweep(args, points, rivals.beside)
    if args.plot:
        on = "" if args.compare is True else Path(args.compare).name
        _plots.plot_results(args.plot, points, rows, _plots.Legend(args.metric, rivals.name, on))


def optimize(options: Namespace) -> None:
    """the best p, points or both, from exact gradients"""
    args, points = prepare(options)
    moves = args.vary != "probabilities"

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

    _tabulate(*prepare(args), solve)


def snr(args: Namespace) -> None:
    """the SNR in dB at which a rate or an NGMI is reached, on AWGN"""
    if (args.rate is None) == (args.ngmi is None):
        raise ValueError("pass either --rate or --ngmi")
    metric = args.metric or ("mi" if args.ngmi is None else "bmi")
    if args.ngmi is not None and metric == "mi":
        raise ValueError("--ngmi is a normalised BMI; leave out --metric mi")
    entropies = [] if args.entropy is None else sweep("--entropy", args.entropy)
    transmitter = Transmitter(args)
    c, p = transmitter.at(None)
    saved = None if args.constraint else transmitter.leading.channel.get("constraint")
    transmitter.say_how_it_was_read(f"its constraint, {saved}, is taken" if saved else "")
    constraint = args.constraint or saved or "average"
    if metric == "bmi":
        require_labels(transmitter.name, c)
    distributions = [pr.maxwell_boltzmann(c, entropy=it) for it in entropies] or [p]
    targets = sweep("--rate", args.rate) if args.ngmi is None else sweep("--ngmi", args.ngmi)
    within_limit(len(distributions) * len(targets))
    tasks = [(p, _target(args, c, p, it)) for p in distributions for it in targets]

    progress.plan(len(tasks))
    for k, (p, row) in enumerate(tasks):
        snr_db = pr.required_snr(c, row["rate"], p, metric=metric, constraint=constraint)
        progress.advance()
        entropy = row.pop("entropy")
        if args.json:
            say_json(row | {"metric": metric, "entropy": entropy, "snr_db": snr_db})
            continue
        if k == 0:
            headings = ["NGMI" if key == "ngmi" else metric.upper() for key in row]
            say_row([*headings, "entropy", "SNR (dB)"], 6)
        say_row([*row.values(), entropy, f"{snr_db:.4f}"], 6)


def _target(args: Namespace, c: Any, p: Any, target: float) -> Row:
    """The rate that one value of --rate or --ngmi asks of p, if p can reach it."""
    entropy = pr.entropy(distribution(p, len(c)))
    if args.ngmi is None:
        if not 0 < target < entropy:
            raise ValueError(
                f"--rate is {target:.9g} bit; pass one above 0 and below the entropy of p, "
                f"{entropy:.9g} bit"
            )
        return {"rate": target, "entropy": entropy}
    bits = np.shape(c.labels)[1]
    if not 1 - entropy / bits < target < 1:
        raise ValueError(
            f"--ngmi is {args.ngmi}; with an entropy of {entropy:.9g} bit, pass one above "
            f"{1 - entropy / bits:.6g} and below 1"
        )
    return {"ngmi": target, "rate": entropy - (1 - target) * bits, "entropy": entropy}
