"""Exact rates of many kinds of constellation: as given, turned, and in another order.

Neither changes a rate. A rule that exploits the points' structure must never make them slower.
"""

import tracemalloc
from functools import partial

import numpy as np

import pcs_ref as pr
from benchmarks.timing import once, print_hardware

RNG = np.random.default_rng(0)


def mirrored(points, axes):
    for axis in range(axes):
        points = np.vstack([points, points * (1 - 2 * np.eye(points.shape[1])[axis])])
    return points


def grid(size, dimensions=2):
    side = round(size ** (1 / dimensions))
    return np.indices([side] * dimensions).reshape(dimensions, -1).T - (side - 1) / 2


def rings(count, each):
    z = np.outer(np.arange(1, count + 1), np.exp(2j * np.pi * (np.arange(each) + 0.5) / each))
    return z.reshape(-1, 1).view(float)


def kinds():
    """The points, and an SNR."""
    yield "a small grid", grid(64), 15
    yield "a grid", grid(1024), 25
    yield "a grid with a tenth missing", RNG.permutation(grid(1024))[:920], 25
    yield "a quarter of a grid", RNG.permutation(grid(4096))[:1024], 25
    yield "a sixteenth of a grid", RNG.permutation(grid(16384))[:1024], 25
    yield "warped by axis", np.sinh(grid(1024) / 12), 25
    yield "warped by radius", grid(1024) * (1 + (grid(1024) ** 2).sum(1, keepdims=True) / 900), 25
    yield "mirrored once", mirrored(RNG.random((512, 2)), 1), 25
    yield "mirrored twice", mirrored(RNG.random((256, 2)), 2), 25
    yield "mirrored twice, 4096", mirrored(RNG.random((1024, 2)), 2), 25
    yield "rings", rings(8, 32), 18
    yield "a line", np.column_stack([np.zeros(64), np.arange(64)]), 25
    yield "scattered", RNG.standard_normal((1024, 2)), 25
    yield "4-D, a grid", grid(256, 4), 8
    yield "4-D, mirrored", mirrored(RNG.random((8, 4)) + 0.2, 4), 6
    yield "4-D, scattered", RNG.standard_normal((64, 4)), 4


def cost(points, labels, snr_db, metric):
    """The seconds and the peak bytes."""
    rate = partial(pr.exact_rate, pr.Constellation(points, labels), pr.AWGN(snr_db), metric=metric)
    tracemalloc.start()
    rate()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(once(rate) for _ in range(2)), peak])


def main():
    print_hardware()
    print(f"{'':34}{'ms':>8}{'MB':>7}   time and memory over the turned points'; and reordered")
    for name, points, snr_db in kinds():
        labels, order = np.arange(len(points)), RNG.permutation(len(points))
        turn = np.linalg.qr(RNG.standard_normal((points.shape[1],) * 2))[0]
        for metric in ("mi", "bmi"):
            given = cost(points, labels, snr_db, metric)
            turned = cost(points @ turn, labels, snr_db, metric)
            reordered = cost(points[order], labels[order], snr_db, metric)
            ratios = "".join(f"{it:7.2f}" for it in (*given / turned, *reordered / turned))
            line = f"{name + ', ' + metric.upper():34}{given[0] * 1e3:8.0f}{given[1] / 1e6:7.1f}"
            print(line + ratios, flush=True)


if __name__ == "__main__":
    main()
