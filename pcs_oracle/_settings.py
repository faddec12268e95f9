"""What the code under test is meant to compute, and where it can be asked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pcs_ref as pr
from pcs_core import validation as check
from pcs_core.link import checked_metric
from pcs_oracle._common.precision import tolerance_from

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
OWN_POINT = ("constellation", "snr_db", "p")
KEYWORDS = (*CHOICES, *OWN_POINT, "tolerance")


@dataclass(frozen=True, eq=False)
class Settings:
    """The keywords of `check`. Build it with `settings_from`.

    on_average is no keyword. It accepts every estimator that is right on average.
    """

    parameter: str = "probabilities"
    method: str = "weighted"
    metric: str = "mi"
    channel: str = "awgn"
    constraint: str = "average"
    dimensions: int | None = None
    precision: str = "float64"
    extremes: bool = False
    constellation: pr.Constellation | None = None
    snr_db: float | None = None
    p: Any = None
    tolerance: float = 0.0
    on_average: bool = False

    @property
    def takes_any_estimator(self) -> bool:
        return self.on_average or self.method == "any"

    @property
    def own_point(self) -> bool:
        return any(it is not None for it in (self.constellation, self.snr_db, self.p))


class UnknownKeyword(TypeError, ValueError):
    """Python's error for a wrong keyword, and ours for any bad argument."""


def refuse_unknown(keywords: Iterable[str], known: Sequence[str]) -> None:
    if unknown := set(keywords) - set(known):
        raise UnknownKeyword(f"{min(unknown)} is no keyword here; choose from {', '.join(known)}")


def settings_from(keywords: dict[str, Any], known: Sequence[str] = KEYWORDS) -> Settings:
    refuse_unknown(keywords, known)
    keywords = keywords | {"metric": checked_metric(keywords.get("metric", "mi"))}
    if not isinstance(channel := keywords.get("channel", ""), str):
        raise ValueError(
            f"channel is {channel!r:.40}, but the fixed cases have their own; choose from 'awgn', "
            "'imdd', 'fiber'. check_loss, check_step, compare and check_result take a channel "
            "object"
        )
    checked = {
        name: check.choice(name, keywords.get(name, options[0]), options)
        for name, options in CHOICES.items()
    }
    checked["tolerance"] = tolerance_from(keywords.get("tolerance"))
    if keywords.get("snr_db") is not None:
        checked["snr_db"] = pr.AWGN(keywords["snr_db"]).snr_db
    settings = Settings(**keywords | checked | {"p": _own_p(keywords)})
    _refuse_conflicts(settings)
    return settings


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
