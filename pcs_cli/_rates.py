"""The commands that give a distribution and its rates at each operating point."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli import _plots, _saving
from pcs_cli._console import Progress, Row, notice, say, say_json, say_row
from pcs_cli._inputs import OperatingPoint, operating_points

MOST_POINTS_FOR_OPTIMUM = 1024


def _prepare(args: Namespace) -> list[OperatingPoint]:
    inputs = [getattr(args, name, None) for name in ("constellation", "labels", "probabilities")]
    if args.out is not None:
        _saving.check_path("--out", args.out, (".json", ".csv", ".mat"), inputs)
    if args.plot is not None:
        _saving.check_path("--plot", args.plot, (".png", ".pdf", ".svg"), inputs)
        args.plot = args.plot if _plots.available() else None
    points = operating_points(args)
    if args.out:
        _saving.check_size(args.out, len(points[0].constellation), len(points))
    return points


def _finish(
    args: Namespace, points: list[OperatingPoint], rows: list[Row], curve: Any = None
) -> None:
    if args.out:
        skipped = ("run", "out", "plot", "json")
        settings = {k: v for k, v in vars(args).items() if k not in skipped and v is not None}
        _saving.save_results(args.out, settings, points[0].constellation, rows)
    if args.plot:
        _plots.plot_results(args.plot, points, rows, curve)


def _exact(point: OperatingPoint, p: Any, metric: str) -> pr.ExactRate:
    return pr.exact_rate(
        point.constellation, point.channel, p, metric=metric, demapper=point.demapper
    )


def _rates(point: OperatingPoint, p: Any) -> Row:
    size = len(point.constellation)
    p = np.full(size, 1 / size) if p is None else p
    mi, bmi = _exact(point, p, "mi"), _exact(point, p, "bmi")
    rates = {"entropy": pr.entropy(p), "mi": mi.value, "bmi": bmi.value}
    return rates | {"error": max(mi.error, bmi.error), "p": p}


def _tabulate(args: Namespace, solve: Callable[[OperatingPoint], Row]) -> None:
    """One line for each operating point; for a single one with few points, p as well."""
    points = _prepare(args)
    rows: list[Row] = []
    for point in points:
        result = solve(point)
        rows.append(point.place | result)
        if args.json:
            say_json(rows[-1])
            continue
        shown = {key: value for key, value in result.items() if key != "p"}
        if len(rows) == 1:
            say_row([point.heading, *(key.upper() if "mi" in key else key for key in shown)])
        small = {key: f"{shown[key]:.1e}" for key in shown.keys() & {"error", "residual"}}
        say_row([point.label, *(shown | small).values()])
    if not args.json and len(rows) == 1 and len(rows[0]["p"]) <= 16 and args.command != "rate":
        say("p: " + " ".join(f"{p:.6f}" for p in rows[0]["p"]))
    _finish(args, points, rows)


def rate(args: Namespace) -> None:
    """exact entropy, MI and BMI, in bit"""
    _tabulate(args, lambda point: _rates(point, point.p))


def optimize(args: Namespace) -> None:
    """the best p, from exact gradients"""

    def solve(point: OperatingPoint) -> Row:
        best = _optimum(point, args, args.starts)
        return _rates(point, best.p) | {"residual": best.residual}

    _tabulate(args, solve)


def _optimum(point: OperatingPoint, args: Namespace, starts: int = 8) -> pr.Optimum:
    options = {"metric": args.metric, "rng": args.seed, "demapper": point.demapper}
    return pr.optimize(point.constellation, point.channel, starts=starts, **options)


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

    _tabulate(args, solve)


def learn(args: Namespace) -> None:
    """learn p with Algorithm 1, and show it beside uniform, the best MB and the optimum"""
    points = _prepare(args)
    rows: list[Row] = []
    if len(points[0].constellation) > MOST_POINTS_FOR_OPTIMUM and not args.no_optimum:
        notice(
            "The optimum is slow for this many points and is left out; see the command optimize."
        )
        args.no_optimum = True
    progress = Progress(len(points) * args.starts * args.epochs)
    names = ("metric", "method", "epochs", "batches", "batch_size", "starts", "backend", "workers")
    for point in points:
        result = pr.learn(
            point.constellation, point.channel, p0=point.p, rng=args.seed, demapper=point.demapper,
            callback=partial(_show_epoch, progress, point.label),
            **{name: getattr(args, name) for name in names},
        )  # fmt: skip
        progress.clear()
        rows.append(_report_learned(args, point, result.p))
    curve = None
    if args.plot and len(points) == 1:
        epochs = np.unique(np.linspace(0, args.epochs, 51).round().astype(int))
        rates = [_exact(point, p, args.metric).value for p in result.history[epochs]]
        curve = epochs, rates, args.metric
    _finish(args, points, rows, curve)


def _show_epoch(progress: Progress, place: str, epoch: int, p: Any) -> None:
    progress.advance(1, f"{place}, epoch {epoch}")


def _report_learned(args: Namespace, point: OperatingPoint, p: Any) -> Row:
    c, metric = point.constellation, args.metric
    table = {"uniform": _rates(point, None), "learned": _rates(point, p)}
    if not args.no_optimum:
        mb = pr.best_maxwell_boltzmann(c, point.channel, metric=metric, demapper=point.demapper)
        table |= {"best MB": _rates(point, mb.p), "optimum": _rates(point, _optimum(point, args).p)}
    keys = {"uniform": "uniform", "best MB": "maxwell_boltzmann", "optimum": "optimum"}
    row = point.place | {key: table[name][metric] for name, key in keys.items() if name in table}
    if "optimum" in row:
        row["gap"] = row["optimum"] - table["learned"][metric]
    if point.channel.constraint != "none":
        dimensions = 2 if np.iscomplexobj(c.points) else 1
        row["shannon"] = dimensions / 2 * float(np.log2(1 + 10 ** (point.channel.snr_db / 10)))
    row |= {"seed": args.seed} | table["learned"]
    if args.json:
        say_json(row)
        return row
    place = f"{point.heading} {point.label}"
    say(f"{args.constellation}, {place}, {args.method}, seed {args.seed}; in bit")
    say_row(["", "entropy", "MI", "BMI", f"{metric.upper()} gap" * ("optimum" in row)], 6)
    for name, rates in table.items():
        gap = f"{row['optimum'] - rates[metric]:.1e}" if "gap" in row and name != "optimum" else ""
        say_row([name, rates["entropy"], rates["mi"], rates["bmi"], gap], 6)
    if "shannon" in row:
        say_row(["Shannon limit", "", row["shannon"], row["shannon"]], 6)
    return row
