"""The paper's experiments, and ours on the fibre: their operating points, and their results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli._console import Row

SHORT_BATCH_SNR_DB = 10  # the optimum of 256-QAM is strongly shaped here
METHODS = ("weighted", "aref", "uniform")


@dataclass(frozen=True)
class Effort:
    """The paper's settings, or a coarse version of them."""

    quick: bool
    seed: int
    workers: int | None = field(compare=False)

    def learn(self, c: pr.Constellation, channel: Any, **options: Any) -> pr.Learned:
        size: Any = {"epochs": 40, "batches": 10, "batch_size": 4096} if self.quick else {}
        return pr.learn(c, channel, **{"rng": self.seed, "workers": self.workers} | size | options)

    def optimum(self, c: pr.Constellation, channel: Any, metric: str) -> float:
        starts = 3 if self.quick else 8
        return pr.optimize(c, channel, metric=metric, starts=starts, rng=self.seed).rate


def _awgn(metric: str, effort: Effort, snr_db: float) -> Row:
    c, channel = pr.qam(256), pr.AWGN(snr_db)
    learned = {name: effort.learn(c, channel, metric=metric, method=name) for name in METHODS[:2]}
    return {
        "shannon": float(np.log2(1 + 10 ** (snr_db / 10))),
        "uniform": pr.exact_rate(c, channel, metric=metric).value,
        "start": pr.exact_rate(c, channel, learned["weighted"].history[0], metric=metric).value,
        "maxwell_boltzmann": pr.best_maxwell_boltzmann(c, channel, metric=metric).rate,
        **{name: result.rate for name, result in learned.items()},
        "optimum": effort.optimum(c, channel, metric),
    }


def _peak(effort: Effort, snr_db: float) -> Row:
    c, channel = pr.pam(8), pr.AWGN(snr_db, "peak")
    learned, best = effort.learn(c, channel), pr.capacity(c, channel)
    return {
        "uniform": pr.exact_rate(c, channel).value,
        "weighted": learned.rate,
        "capacity": best.lower,
        **{f"weighted_p{m}": p for m, p in enumerate(learned.p.tolist())},
        **{f"capacity_p{m}": p for m, p in enumerate(best.p.tolist())},
    }


def _imdd(methods: tuple[str, ...], effort: Effort, sigma1: float, sigma2: float) -> Row:
    c, channel = pr.intensity_pam(8), pr.IMDD(sigma1, sigma2)
    return {
        "uniform": pr.exact_rate(c, channel, metric="bmi").value,
        **{name: effort.learn(c, channel, metric="bmi", method=name).rate for name in methods},
        "optimum": effort.optimum(c, channel, "bmi"),
    }


def _fiber(effort: Effort, snr_db: float) -> Row:
    c = pr.qam(64 if effort.quick else 256)
    modelled, real = (pr.Fiber(snr_db, follows=it) for it in ("p", "batch"))
    return {
        "uniform": pr.exact_rate(c, modelled).value,
        "maxwell_boltzmann": pr.best_maxwell_boltzmann(c, modelled).rate,
        "uniform_sampling": effort.learn(c, real, method="uniform").rate,
        "without_noise_term": effort.learn(c, real).rate,
        "with_noise_term": effort.learn(c, modelled).rate,
        "optimum": effort.optimum(c, modelled, "mi"),
    }


@cache
def _short_batch_capacity() -> float:
    return pr.capacity(pr.qam(256), pr.AWGN(SHORT_BATCH_SNR_DB)).lower


def _short_batch(effort: Effort, batch_size: int, run: int) -> Row:
    c, channel = pr.qam(256), pr.AWGN(SHORT_BATCH_SNR_DB)
    options = {"batch_size": batch_size, "rng": effort.seed + run}
    rates = {name: effort.learn(c, channel, method=name, **options).rate for name in METHODS}
    rates["uniform_sampling"] = rates.pop("uniform")
    return rates | {"optimum": _short_batch_capacity()}


def _steps(first: float, last: float, count: int) -> list[float]:
    return np.linspace(first, last, count).round(10).tolist()


@dataclass(frozen=True)
class Experiment:
    """The values of each axis, in full and quick; and a point's rough cost, for the time left."""

    compute: Callable[..., Row]
    axes: dict[str, Any]
    cost: float
    method: Row = field(default_factory=dict)  # what else a saved point must match to be resumed

    def seconds(self, place: Row) -> float:
        """Roughly, in a full run."""
        return self.cost * (0.25 + place.get("batch_size", 24576) / 2**15)

    def places(self, quick: bool) -> list[Row]:
        values = product(*(axis[quick] for axis in self.axes.values()))
        return [dict(zip(self.axes, place, strict=True)) for place in values]


_SNR = {"snr_db": (_steps(0, 25, 11), _steps(0, 25, 3))}
_SIGMA2 = (_steps(0.05, 1, 20), _steps(0.05, 1, 4))
_MAP = {"sigma1": (_steps(0.02, 0.3, 15), _steps(0.02, 0.3, 3)), "sigma2": _SIGMA2}
_CUTS = {"sigma1": ([0.05, 0.2], [0.05, 0.2]), "sigma2": _SIGMA2}
_RUNS = {"batch_size": ([2**k for k in range(8, 16)], [256, 1024, 4096]), "run": (range(5), [0, 1])}
_START = {"start_nu": "40/170"}
_FIBER = {"snr_db": (_steps(10, 26, 9), _steps(10, 18, 3))}
EXPERIMENTS = {
    "mi": Experiment(partial(_awgn, "mi"), _SNR, 22, _START),
    "bmi": Experiment(partial(_awgn, "bmi"), _SNR, 35, _START),
    "peak": Experiment(_peak, {"snr_db": (_steps(-5, 30, 36), _steps(-5, 30, 8))}, 4),
    "imdd": Experiment(partial(_imdd, METHODS[:2]), _CUTS, 14),
    "contour": Experiment(partial(_imdd, ()), _MAP, 0.6),
    "batch": Experiment(_short_batch, _RUNS, 22, _START),
    "fiber": Experiment(_fiber, _FIBER, 40),
}
