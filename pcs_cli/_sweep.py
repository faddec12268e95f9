"""What the commands with results share: their checks, their loop, and the exact rates in it."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import pcs_ref as pr
from pcs_cli import _plots, _saving
from pcs_cli._console import Rate, Row, notice, say, say_json
from pcs_cli._inputs import OperatingPoint, operating_points
from pcs_cli._progress import progress


class Result(NamedTuple):
    """Of one operating point. The row is saved, and printed by --json in place of the lines."""

    row: Row
    lines: list[str]


def prepare(options: Namespace) -> tuple[Namespace, list[OperatingPoint]]:
    """Check all input before any work. Return the options with their defaults, and the sweep."""
    names = "constellation", "labels", "probabilities", "compare"
    inputs = [it for name in names if isinstance(it := getattr(options, name, None), str)]
    if options.out is not None:
        _saving.check_path("--out", options.out, (".json", ".csv", ".mat"), inputs)
    if options.plot is not None:
        _saving.check_path("--plot", options.plot, (".png", ".pdf", ".svg"), inputs)
    args, points = operating_points(options)
    args.plot = args.plot if args.plot and _plots.available() else None
    searches_p = args.command in ("learn", "optimize") and vars(args).get("vary") != "points"
    if searches_p and args.entropy is not None:
        notice(
            "--entropy only sets the start, and the result may have any entropy. For the rate at "
            "a fixed entropy, use the command rate."
        )
    return args, points


def run_sweep(
    args: Namespace,
    points: list[OperatingPoint],
    solve: Callable[[OperatingPoint], Result],
    *,
    is_final: bool = True,
) -> list[Row]:
    """Solve, save and show each operating point in turn. --json prints only the final rows."""
    keeper = _saving.Keeper(args, [point.constellation for point in points])
    rows: list[Row] = []
    progress.plan(len(points))
    for point in points:
        progress.stage(f"{point.label}, {args.command}")
        row, lines = solve(point)
        rows.append(point.place | row)
        keeper.keep(rows)
        progress.advance(len(rows) - progress.done)  # `solve` may have counted parts of its work
        if args.json and is_final:
            say_json(rows[-1])
        else:
            say("\n".join(lines), aside=args.json)
    return rows


def exact(point: OperatingPoint, p: Any, metric: str) -> Rate:
    progress.stage(f"{point.label}, exact {metric.upper()}")
    link = point.constellation, point.channel
    result = pr.exact_rate(*link, p, metric=metric, demapper=point.demapper)
    return Rate.within(result.value, result.error)


def rates(point: OperatingPoint, p: Any) -> Row:
    """Without labels there is no BMI."""
    p = replace(point, p=p).distribution
    metrics = ["mi"] if point.constellation.labels is None else ["mi", "bmi"]
    values = {metric: exact(point, p, metric) for metric in metrics}
    error = max(rate.error for rate in values.values())
    return {"entropy": pr.entropy(p), **values, "error": error, "p": p}


def optimum(point: OperatingPoint, args: Namespace, **options: Any) -> pr.Optimum:
    progress.stage(f"{point.label}, the best {args.metric.upper()}")
    options |= {"metric": args.metric, "rng": args.seed, "demapper": point.demapper}
    return pr.optimize(point.constellation, point.channel, **options)
