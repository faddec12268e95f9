"""The command that learns, and then sets the result beside its rivals."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli import _plots
from pcs_cli._inputs import OperatingPoint
from pcs_cli._progress import progress
from pcs_cli._rivals import Rivals
from pcs_cli._sweep import Result, exact, prepare, run_sweep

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


def learn(options: Namespace) -> None:
    """learn p with Algorithm 1, and show it beside uniform, the best MB and the optimum"""
    args, points = prepare(options)
    rivals, metric = Rivals(args, points, name="learned"), args.metric
    args.no_optimum = not rivals.with_optimum
    history = np.empty(0)  # of the last operating point

    def solve(point: OperatingPoint) -> Result:
        nonlocal history
        result = pr.learn(
            point.constellation,
            point.channel,
            p0=point.p,
            rng=args.seed,
            demapper=point.demapper,
            callback=partial(_count_epoch, args, point),
            **{it: getattr(args, it) for it in _SETTINGS},
        )
        history = result.history
        line = f"{point.heading} {point.label}: learned {metric.upper()} {result.rate:.6f} bit"
        return Result({"seed": args.seed, metric: result.rate, "p": result.p}, [line])

    # What was learned is saved before the rivals are sought, which can take longer.
    rows = run_sweep(args, points, solve, is_final=False)
    learned = [replace(point, p=row["p"]) for point, row in zip(points, rows, strict=True)]
    rows = run_sweep(args, learned, rivals.beside)
    if args.plot:
        progress.stage("drawing")
        curve = None
        if len(points) == 1:
            epochs = np.unique(np.linspace(0, args.epochs, 51).round().astype(int))
            values = [exact(points[0], p, metric) for p in history[epochs]]
            curve = _plots.Curve(epochs, values)
        _plots.plot_results(args.plot, points, rows, _plots.Legend(metric, rivals.name), curve)


def _count_epoch(args: Namespace, point: OperatingPoint, epoch: int, p: Any) -> None:
    progress.advance(1 / (args.starts * args.epochs))
    progress.stage(f"{point.label}, epoch {epoch}")
