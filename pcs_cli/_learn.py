"""The command that learns, and then sets the result beside its rivals."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli import _plots
from pcs_cli._console import Row, notice, say, say_json, say_row
from pcs_cli._inputs import OperatingPoint
from pcs_cli._progress import progress
from pcs_cli._rates import exact, optimum, prepare, rates, say_that_entropy_is_a_start
from pcs_cli._saving import Keeper

MOST_POINTS_FOR_OPTIMUM = 1024
_SETTINGS = (
    "metric",
    "method",
    "epochs",
    "batches",
    "batch_size",
    "starts",
    "backend",
    "workers",
    "average",
)


def learn(args: Namespace) -> None:
    """learn p with Algorithm 1, and show it beside uniform, the best MB and the optimum"""
    points = prepare(args)
    say_that_entropy_is_a_start(args)
    if len(points[0].constellation) > MOST_POINTS_FOR_OPTIMUM and not args.no_optimum:
        notice("The optimum is slow for so many points and is left out; see the command optimize.")
        args.no_optimum = True
    keeper, metric = Keeper(args, points[0].constellation), args.metric
    rows: list[Row] = []
    progress.plan(len(points) * args.starts * args.epochs)
    for point in points:
        progress.stage(f"{point.label}, epoch 1")
        result = pr.learn(
            point.constellation,
            point.channel,
            p0=point.p,
            rng=args.seed,
            demapper=point.demapper,
            callback=partial(_count_epoch, point),
            **{it: getattr(args, it) for it in _SETTINGS},
        )
        rows.append(point.place | {"seed": args.seed, metric: result.rate, "p": result.p})
        keeper.keep(rows, complete=len(rows) == len(points))
        line = f"{point.heading} {point.label}: learned {metric.upper()} {result.rate:.6f} bit"
        say(line, aside=args.json)

    progress.plan(len(points))
    for k, point in enumerate(points):
        table = _rivals(args, point, rows[k]["p"])
        rows[k] = _row(args, point, table)
        if k == len(points) - 1:
            keeper.keep(rows, complete=True)
        say_json(rows[k]) if args.json else _say_table(args, point, rows[k], table)
        progress.advance()
    if args.plot:
        progress.stage("drawing")
        curve = None
        if len(points) == 1:
            epochs = np.unique(np.linspace(0, args.epochs, 51).round().astype(int))
            values = [exact(point, p, metric).value for p in result.history[epochs]]
            curve = _plots.Curve(epochs, values)
        _plots.plot_results(args.plot, points, rows, metric=metric, curve=curve)


def _count_epoch(point: OperatingPoint, epoch: int, p: Any) -> None:
    progress.stage(f"{point.label}, epoch {epoch}")
    progress.advance()
    if progress.done == 1:
        progress.show()


def _rivals(args: Namespace, point: OperatingPoint, p: Any) -> dict[str, Row]:
    table = {"uniform": rates(point, None), "learned": rates(point, p)}
    if not args.no_optimum:
        progress.stage(f"{point.label}, the best MB")
        link, options = (point.constellation, point.channel), {"demapper": point.demapper}
        mb = pr.best_maxwell_boltzmann(*link, metric=args.metric, **options)
        table |= {
            "best MB": rates(point, mb.p),
            "optimum": rates(point, optimum(point, args).p),
        }
    return table


def _row(args: Namespace, point: OperatingPoint, table: dict[str, Row]) -> Row:
    metric = args.metric
    keys = {"uniform": "uniform", "best MB": "maxwell_boltzmann", "optimum": "optimum"}
    row = point.place | {key: table[name][metric] for name, key in keys.items() if name in table}
    if "optimum" in row:
        row["gap"] = row["optimum"] - table["learned"][metric]
    if isinstance(point.channel, pr.AWGN) and point.channel.constraint != "none":
        dimensions = point.constellation.dimensions
        row["shannon"] = dimensions / 2 * float(np.log2(1 + 10 ** (point.channel.snr_db / 10)))
    return row | {"seed": args.seed} | table["learned"]


def _gap_text(gap: float) -> str:
    return f"< {_plots.LEAST_GAP:g}" if abs(gap) < _plots.LEAST_GAP else f"{gap:.1e}"


def _say_table(args: Namespace, point: OperatingPoint, row: Row, table: dict[str, Row]) -> None:
    place, metric = f"{point.heading} {point.label}", args.metric
    say(f"{args.constellation}, {place}, {args.method}, seed {args.seed}; in bit")
    metrics = [it for it in ("mi", "bmi") if it in row]
    gaps = f"{metric.upper()} gap" if "gap" in row else ""
    say_row(["", "entropy", *map(str.upper, metrics), gaps], 6)
    for name, found in table.items():
        gap = _gap_text(row["optimum"] - found[metric]) if gaps and name != "optimum" else ""
        say_row([name, found["entropy"], *(found[it] for it in metrics), gap], 6)
    if "shannon" in row:
        say_row(["Shannon limit", "", *(row["shannon"] for _ in metrics)], 6)
