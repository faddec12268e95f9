"""What the code under test is meant to compute, and where it can be asked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core import validation as check
from pcs_core.link import checked_metric

CHOICES = {
    "parameter": ("probabilities", "weights", "logits"),
    "method": ("weighted", "aref", "exact", "any"),
    "metric": ("mi", "bmi"),
    "channel": ("awgn", "imdd", "fiber"),
    "constraint": ("average", "peak", "none"),
    "dimensions": (None, 1, 2, 3, 4),
    "precision": ("float64", "float32"),
    "extremes": (False, True),
}
OPEN_BY_DEFAULT = ("method", "precision")  # None leaves these to the answers
OWN_POINT = ("constellation", "snr_db", "sigma1", "sigma2", "p")
KEYWORDS = (*CHOICES, *OWN_POINT, "tolerance")


@dataclass(frozen=True, eq=False)
class Settings:
    """The keywords of `check`. Build it with `settings_from`."""

    parameter: str = "probabilities"
    method: str | None = None
    metric: str = "mi"
    channel: str = "awgn"
    constraint: str = "average"
    dimensions: int | None = None
    precision: str | None = None
    extremes: bool = False
    constellation: pr.Constellation | None = None
    snr_db: float | None = None
    sigma1: float | None = None
    sigma2: float | None = None
    p: Any = None
    tolerance: float = 0.0

    @property
    def own_point(self) -> bool:
        return any(getattr(self, name) is not None for name in OWN_POINT)


class UnknownKeyword(TypeError, ValueError):
    """Python's error for a wrong keyword, and ours for any bad argument."""


def refuse_unknown(keywords: Iterable[str], known: Sequence[str]) -> None:
    if unknown := set(keywords) - set(known):
        raise UnknownKeyword(f"{min(unknown)} is no keyword here; choose from {', '.join(known)}")


def tolerance_from(value: Any) -> float:
    """Return the further error that the caller accepts, in bit."""
    number = check.as_array(0.0 if value is None else value)
    if number.dtype.kind not in "iuf" or number.ndim or not 0 <= number < np.inf:
        raise ValueError(f"tolerance is {value!r}; pass a number of bit, at least 0")
    return float(number)


def settings_from(keywords: dict[str, Any], known: Sequence[str] = KEYWORDS) -> Settings:
    """Check the caller's keywords, and fill in the defaults."""
    refuse_unknown(keywords, known)
    keywords = keywords | _own_sigmas(keywords)
    keywords["metric"] = checked_metric(keywords.get("metric", "mi"))
    if not isinstance(channel := keywords.get("channel", ""), str):
        raise ValueError(
            f"channel is {channel!r:.40}, but the fixed cases have their own; choose from 'awgn', "
            "'imdd', 'fiber', and pass snr_db, or sigma1 and sigma2. check_loss, compare and "
            "check_result take a channel object"
        )
    for name, options in CHOICES.items():
        allowed = (None, *options) if name in OPEN_BY_DEFAULT else options
        keywords[name] = check.choice(name, keywords.get(name, allowed[0]), allowed)
    keywords["tolerance"] = tolerance_from(keywords.get("tolerance"))
    if keywords.get("snr_db") is not None:
        keywords["snr_db"] = pr.AWGN(keywords["snr_db"]).snr_db
    settings = Settings(**keywords | {"p": _own_p(keywords)})
    _refuse_conflicts(settings)
    return settings


def _own_sigmas(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of the caller's IM/DD channel, if there is one."""
    sigmas = keywords.get("sigma1"), keywords.get("sigma2")
    if all(it is None for it in sigmas):
        return {}
    if any(it is None for it in sigmas) or keywords.get("channel", "imdd") != "imdd":
        raise ValueError('sigma1 and sigma2 go together, and with channel="imdd"; pass both')
    channel = pr.IMDD(keywords["sigma1"], keywords["sigma2"])
    return {"channel": "imdd", "sigma1": channel.sigma1, "sigma2": channel.sigma2}


def _own_p(keywords: dict[str, Any]) -> Any:
    c, p = keywords.get("constellation"), keywords.get("p")
    if c is not None and not isinstance(c, pr.Constellation):
        raise ValueError(
            f"constellation is a {type(c).__name__}; pass pcs_ref.Constellation(points, labels)"
        )
    if p is None or (isinstance(p, str) and p == "uniform"):
        return p
    if isinstance(p, str) or c is None:
        raise ValueError('p must be "uniform", or a distribution together with its constellation')
    p = check.distribution(p, len(c))
    return p / p.sum()  # as the code under test would, from logits


def _refuse_conflicts(s: Settings) -> None:
    dimensions = s.dimensions
    if s.constellation is not None:
        dimensions = s.constellation.dimensions
        if s.dimensions not in (None, dimensions):
            raise ValueError(f"dimensions is {s.dimensions}, but the points have {dimensions}")
        if s.metric == "bmi" and s.constellation.labels is None:
            raise ValueError("BMI needs labels; pass constellation=Constellation(points, labels)")
    if s.channel == "imdd" and (
        dimensions not in (None, 1) or s.constraint == "peak" or s.snr_db is not None
    ):
        raise ValueError(
            "IM/DD has real, unscaled points and no SNR; leave out dimensions, constraint, snr_db"
        )
    if s.channel == "fiber" and (dimensions not in (None, 2) or s.constraint != "average"):
        raise ValueError(
            "the fibre has complex points of unit power; leave out dimensions and constraint"
        )
