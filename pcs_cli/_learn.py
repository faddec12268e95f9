"""The command that learns, and then sets the result beside its rivals."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli import _plots
from pcs_cli._console import Row, say
from pcs_cli._exact import exact
from pcs_cli._inputs import OperatingPoint
from pcs_cli._progress import progress
from pcs_cli._rates import prepare, say_that_entropy_is_a_start
from pcs_cli._rivals import Rivals
from pcs_cli._saving import Keeper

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
    rivals = Rivals(args, points[0].constellation, name="learned")
    args.no_optimum = not rivals.with_optimum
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
        comparison = rivals.beside(point, rows[k]["p"])
        rows[k] = comparison.row
        if k == len(points) - 1:
            keeper.keep(rows, complete=True)
        title = f"{args.constellation}, {point.heading} {point.label}, {args.method}"
        rivals.say(comparison, title)
        progress.advance()
    if args.plot:
        progress.stage("drawing")
        curve = None
        if len(points) == 1:
            epochs = np.unique(np.linspace(0, args.epochs, 51).round().astype(int))
            values = [exact(point, p, metric).value for p in result.history[epochs]]
            curve = _plots.Curve(epochs, values)
        _plots.plot_results(args.plot, points, rows, _plots.Legend(metric, rivals.name), curve)


def _count_epoch(point: OperatingPoint, epoch: int, p: Any) -> None:
    progress.stage(f"{point.label}, epoch {epoch}")
    progress.advance()
    if progress.done == 1:
        progress.show()
