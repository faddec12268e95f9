"""The commands that look inside a channel and a demapper."""

from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pcs_ref as pr
from pcs_cli._console import say, say_json, say_row
from pcs_cli._inputs import OperatingPoint, coordinates, operating_points, sent_points


def _text(value: Any) -> str:
    return f"{complex(*value):.3f}" if len(value) == 2 else f"{value[0]:.4f}"


def channel(args: Namespace) -> None:
    """each point's density at its mean, and its moments beside those of samples"""
    for point in operating_points(args):
        x, ch = coordinates(sent_points(point)), point.channel
        if args.samples < 2 * len(x):
            raise ValueError(
                f"--samples is {args.samples}; pass at least two a point, {2 * len(x)}"
            )
        batch = pr.draw_batch(point.constellation, ch, None, args.samples, rng=args.seed)
        y = ch.transmit(x[batch.indices], batch.noise)
        groups = np.split(y, np.cumsum(np.bincount(batch.indices))[:-1])
        mean, variance = ch.moments(x)
        columns: Any = {
            "x": x,
            "mean": mean,
            "sample_mean": np.array([group.mean(axis=0) for group in groups]),
            "variance": variance.sum(axis=1),
            "sample_variance": np.array([group.var(axis=0, ddof=1).sum() for group in groups]),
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
    x = sent_points(point)
    if args.received is None:
        rng = np.random.default_rng(args.seed)
        sent = coordinates(rng.choice(x, 6))
        columns: Any = getattr(point.channel, "noise_columns", sent.shape[1])
        return point.channel.transmit(sent, rng.standard_normal((6, columns)))
    cells = args.received.replace("i", "j").replace(" ", "").split(",")
    try:
        y = np.array([complex(cell) for cell in cells])
    except ValueError:
        raise ValueError(f"--received is {args.received!r}; write it as 0.3,-1+2j") from None
    return coordinates(y if np.iscomplexobj(x) or y.imag.any() else y.real)


def demap(args: Namespace) -> None:
    """posteriors and LLRs, ln P(0) / P(1), of received values"""
    for point in operating_points(args):
        c, y = point.constellation, _received(args, point)
        inputs = c, point.channel, point.p, y
        posteriors = np.exp(pr.log_posteriors(*inputs, demapper=point.demapper))
        llrs = pr.llrs(*inputs, demapper=point.demapper)
        if args.json:
            say_json(point.place | {"received": y, "posteriors": posteriors, "llrs": llrs})
            continue
        say(f"{point.heading} {point.label}; LLR = ln P(0) / P(1)")
        bits = [f"LLR {k}" for k in range(llrs.shape[1])]
        say_row(["received", "likeliest", "posterior", *bits], 6)
        for value, posterior, row in zip(y, posteriors, llrs, strict=True):
            label = "".join(map(str, np.asarray(c.labels)[posterior.argmax()]))
            say_row([_text(value), label, posterior.max(), *(f"{llr:.6g}" for llr in row)], 6)
