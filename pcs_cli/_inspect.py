"""The commands that look inside a channel and a demapper."""

from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pcs_ref as pr
from pcs_cli._console import point_text, say, say_json, say_row
from pcs_cli._inputs import OperatingPoint, operating_points
from pcs_cli._progress import progress
from pcs_core import validation as check


def _text(value: Any) -> str:
    return point_text(value, 4 if len(value) == 1 else 3)


def _sample_moments(ch: Any, x: NDArray[Any], count: int, rng: Any) -> tuple[Any, Any]:
    """Of one point's outputs. They are drawn in blocks, and counted from the true mean."""
    (center,), total, squares = ch.moments(x)[0], np.zeros(x.shape[1]), 0.0
    for start in range(0, count, 2**16):
        noise = rng.standard_normal(
            (min(count - start, 2**16), getattr(ch, "noise_columns", x.size))
        )
        offsets = ch.transmit(x.repeat(len(noise), axis=0), noise) - center
        total, squares = total + offsets.sum(axis=0), squares + (offsets**2).sum()
        progress.advance(len(noise))
    return center + total / count, (squares - total @ total / count) / (count - 1)


def channel(args: Namespace) -> None:
    """each point's density at its mean, and its moments beside those of samples"""
    args, points = operating_points(args)
    progress.plan(len(points) * args.samples)
    for point in points:
        x, ch = point.sent_points, point.memoryless
        rng = np.random.default_rng(args.seed)
        if not 2 * len(x) <= args.samples <= 2**26:
            raise ValueError(f"--samples is {args.samples}; pass from {2 * len(x)} to 2^26")
        counts = pr.quantize(np.full(len(x), 1 / len(x)), args.samples)
        sampled = [_sample_moments(ch, x[[m]], count, rng) for m, count in enumerate(counts)]
        mean, variance = ch.moments(x)
        columns: Any = {
            "x": x,
            "mean": mean,
            "sample_mean": np.array([moments[0] for moments in sampled]),
            "variance": variance.sum(axis=1),
            "sample_variance": np.array([moments[1] for moments in sampled]),
            "density": np.exp([ch.log_likelihood(mean[[m]], x[[m]]).item() for m in range(len(x))]),
        }
        if args.json:
            say_json(point.place | columns)
            continue
        say(f"{point.heading} {point.label}; {args.samples} samples, seed {args.seed}")
        say_row(["sent", "mean", "sampled", "variance", "sampled", "density at mean"], 11)
        for row in zip(*columns.values(), strict=True):
            say_row([*map(_text, row[:3]), *(f"{value:.5g}" for value in row[3:])], 11)


def _received(args: Namespace, point: OperatingPoint) -> NDArray[Any]:
    x = point.sent_points
    if args.received is None:
        rng = np.random.default_rng(args.seed)
        sent = rng.choice(x, 6)
        columns: Any = getattr(point.channel, "noise_columns", sent.shape[1])
        return point.memoryless.transmit(sent, rng.standard_normal((6, columns)))
    cells = args.received.replace("i", "j").replace(" ", "").split(",")
    try:
        y = np.array([complex(cell) for cell in cells])
    except ValueError:
        raise ValueError(f"--received is {args.received!r}; write it as 0.3,-1+2j") from None
    dimensions = x.shape[1]
    if dimensions <= 2:
        y = check.numbers("--received", y if dimensions == 2 or y.imag.any() else y.real)
        return check.received_and_sent(y, x)[0]
    values = y.view(float) if "j" in "".join(cells) else y.real
    if len(values) % dimensions:
        raise ValueError(f"--received has {len(values)} coordinates; pass {dimensions} per symbol")
    return values.reshape(-1, dimensions)


def demap(args: Namespace) -> None:
    """posteriors and LLRs, ln P(0) / P(1), of received values"""
    args, points = operating_points(args)
    for point in points:
        c, y = point.constellation, _received(args, point)
        inputs = c, point.channel, point.p, y
        posteriors = np.exp(pr.log_posteriors(*inputs, demapper=point.demapper))
        llrs = np.empty((len(y), 0))
        if c.labels is not None:
            llrs = pr.llrs(*inputs, demapper=point.demapper)
        if args.json:
            say_json(point.place | {"received": y, "posteriors": posteriors, "llrs": llrs})
            continue
        say(f"{point.heading} {point.label}; LLR = ln P(0) / P(1)")
        bits = [f"LLR {k}" for k in range(llrs.shape[1])]
        say_row(["received", "likeliest", "posterior", *bits], 6)
        for value, posterior, row in zip(y, posteriors, llrs, strict=True):
            m = posterior.argmax()
            label = f"point {m}" if c.labels is None else "".join(map(str, c.labels[m]))
            say_row([_text(value), label, posterior.max(), *(f"{llr:.6g}" for llr in row)], 6)
