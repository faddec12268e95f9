"""Exact rates and optima at an operating point, with their progress."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pcs_ref as pr
from pcs_cli._console import Row
from pcs_cli._inputs import OperatingPoint
from pcs_cli._progress import progress


def exact(point: OperatingPoint, p: Any, metric: str) -> pr.ExactRate:
    progress.stage(f"{point.label}, exact {metric.upper()}")
    link = point.constellation, point.channel
    return pr.exact_rate(*link, p, metric=metric, demapper=point.demapper)


def rates(point: OperatingPoint, p: Any) -> Row:
    """Without labels there is no BMI."""
    p = replace(point, p=p).distribution
    metrics = ["mi"] if point.constellation.labels is None else ["mi", "bmi"]
    results = {metric: exact(point, p, metric) for metric in metrics}
    values = {metric: result.value for metric, result in results.items()}
    error = max(result.error for result in results.values())
    return {"entropy": pr.entropy(p)} | values | {"error": error, "p": p}


def optimum(point: OperatingPoint, args: Namespace, **options: Any) -> pr.Optimum:
    progress.stage(f"{point.label}, the best {args.metric.upper()}")
    options |= {"metric": args.metric, "rng": args.seed, "demapper": point.demapper}
    return pr.optimize(point.constellation, point.channel, **options)
