"""From options to operating points, all checked before any work starts."""

import os
import re
import secrets
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, DecimalException
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pcs_ref as pr
from pcs_cli import _saving
from pcs_cli._console import notice
from pcs_core.constellation import coordinates, energies, from_rows, kind_of_points
from pcs_core.protocols import memoryless
from pcs_core.scaling import scale
from pcs_core.validation import distribution

MAX_OPERATING_POINTS = 10_000
DEMAPPERS = {"matched": None, "max-log": pr.MaxLogDemapper, "gaussian": pr.GaussianDemapper}
NAMES = "a name: bpsk, qpsk, or a size with qam, pam, psk or intensity, as 256qam or PAM4"
_NICKNAMES = {"bpsk": "2psk", "qpsk": "4psk"}
_FAMILIES = {"qam": pr.qam, "pam": pr.pam, "psk": pr.psk, "intensity": pr.intensity_pam}


@dataclass(frozen=True)
class OperatingPoint:
    """place holds snr_db, or sigma1 and sigma2. p is None unless a file gave it."""

    place: dict[str, float]
    constellation: pr.Constellation
    channel: Any
    demapper: Any
    p: NDArray[Any] | None

    @property
    def distribution(self) -> NDArray[Any]:
        return distribution(self.p, len(self.constellation))

    @property
    def memoryless(self) -> Any:
        """The channel that p meets."""
        return memoryless(self.channel, self.constellation, self.distribution)

    @property
    def sent_points(self) -> NDArray[Any]:
        """x, shape (M, D)."""
        c = self.constellation
        return scale(energies(c), self.channel.constraint, self.distribution) * coordinates(c)

    @property
    def channel_text(self) -> str:
        """The channel, with the settings that a sweep does not change."""
        channel = self.channel
        if isinstance(channel, pr.Fiber):
            return f"fibre (eta_ratio {channel.eta_ratio:g}, follows {channel.follows})"
        if isinstance(channel, pr.IMDD):
            return "IM/DD"
        powers = {"average": "average power", "peak": "peak power", "none": "unscaled"}
        return f"AWGN ({powers[channel.constraint]})"

    @property
    def label(self) -> str:
        values = ", ".join(f"{value:g}" for value in self.place.values())
        return f"{values} dB" if "snr_db" in self.place else values

    @property
    def heading(self) -> str:
        return f"{self.channel_text}, {'SNR' if 'snr_db' in self.place else 'sigma1, sigma2'}"


def sweep(option: str, text: str) -> list[float]:
    """18, or 5,10, or -5:30:1 with both ends; in decimal arithmetic, so that 0.3 stays 0.3."""
    values: list[float] = []
    for item in text.split(","):
        try:
            first, *rest = numbers = [Decimal(part) for part in item.split(":")]
            last, step = [*rest, Decimal(1)][:2] if rest else (first, Decimal(1))
            steps = (last - first) / step
            if len(numbers) > 3 or not all(number.is_finite() for number in numbers):
                raise DecimalException
        except DecimalException:
            raise ValueError(
                f"{option} is {text!r}; pass a number, a list 5,10 or FROM:TO:STEP"
            ) from None
        if steps < 0 or 0 < steps < 1:
            raise ValueError(
                f"{option} {item} makes no step towards its end; the order is FROM:TO:STEP"
            )
        within_limit(len(values) + steps + 1)
        values += [float(first + k * step) for k in range(int(steps) + 1)]
    return values


def within_limit(count: Any) -> None:
    if count >= MAX_OPERATING_POINTS + 1:
        raise ValueError(
            f"the sweep exceeds the limit of {MAX_OPERATING_POINTS:,} operating points"
        )


def _channels(args: Namespace) -> tuple[list[dict[str, float]], Callable[..., Any]]:
    """The places of the sweep, and what makes a channel of each."""
    if args.eta_ratio is not None:
        if args.sigma1 or args.sigma2 or args.constraint not in (None, "average"):
            raise ValueError("the fibre has average power; leave out --constraint and the sigmas")
        args.snr, args.follows = "18" if args.snr is None else args.snr, args.follows or "p"
        fiber = partial(pr.Fiber, eta_ratio=args.eta_ratio, follows=args.follows)
        return [{"snr_db": it} for it in sweep("--snr", args.snr)], fiber
    if args.follows:
        raise ValueError("--follows is for the fibre; select it with --eta-ratio")
    if args.sigma1 is None and args.sigma2 is None:
        args.snr = "18" if args.snr is None else args.snr
        args.constraint = args.constraint or "average"
        awgn = partial(pr.AWGN, constraint=args.constraint)
        return [{"snr_db": it} for it in sweep("--snr", args.snr)], awgn
    if args.sigma1 is None or args.sigma2 is None:
        raise ValueError("IM/DD needs both --sigma1 and --sigma2")
    if args.snr is not None or args.constraint not in (None, "none"):
        raise ValueError("--snr and --constraint are for AWGN; leave them out with --sigma1")
    first, second = sweep("--sigma1", args.sigma1), sweep("--sigma2", args.sigma2)
    within_limit(len(first) * len(second))
    return [{"sigma1": a, "sigma2": b} for a, b in product(first, second)], pr.IMDD


def operating_points(args: Namespace) -> list[OperatingPoint]:
    """It also writes the defaults that it chose, and the seed, into args."""
    places, channel_at = _channels(args)
    draws = args.command not in ("rate", "capacity") or getattr(args, "compare", None) is not None
    if args.seed is None and draws:
        args.seed = secrets.randbelow(2**31)
    if args.constellation is None:
        args.constellation = "256qam" if args.sigma1 is None else "8intensity"
    c, distributions = constellation_and_p(args, places)
    if getattr(args, "out", None):
        _saving.check_size(args.out, len(c), len(places))
    if args.command == "optimize" and args.metric is None:
        args.metric = "mi" if c.labels is None else "bmi"
    if getattr(args, "metric", None) == "bmi" and c.labels is None:
        raise ValueError(f"{args.constellation} has no labels, and so no BMI; pass --labels FILE")

    channels = [channel_at(**place) for place in places]
    demapper = DEMAPPERS[getattr(args, "demapper", "matched")]
    points = [
        OperatingPoint(place, c, channel, demapper and demapper(channel), p)
        for place, channel, p in zip(places, channels, distributions, strict=True)
    ]
    for point in points:
        point.memoryless.output_window(c.points)  # a channel refuses points that it cannot take
    if args.sigma1 is not None and np.isin(-c.points[c.points != 0], c.points).any():
        notice(
            "IM/DD cannot tell points of opposite sign apart, since they have one intensity. For "
            f"equally spaced intensities, pass --constellation {len(c)}intensity."
        )
    return points


def constellation_and_p(args: Namespace, places: list[Any]) -> tuple[pr.Constellation, Any]:
    """With a p for each place: from --probabilities, --entropy or the constellation's file."""
    file, entropy = getattr(args, "probabilities", None), getattr(args, "entropy", None)
    if file and entropy is not None:
        raise ValueError("pass either --probabilities or --entropy, not both")
    seeks_p = args.command == "capacity" or getattr(args, "vary", "") == "probabilities"
    takes_its_own = not (file or entropy is not None or seeks_p)
    c, own = constellation(args, at=places if takes_its_own else [])
    if file:
        return c, pr.read_probabilities(file, len(c), at=places, constellation=c)
    if entropy is not None:
        return c, [pr.maxwell_boltzmann(c, entropy=entropy)] * len(places)
    return c, own if own is not None and takes_its_own else [None] * len(places)


def constellation(args: Namespace, *, at: list[Any]) -> tuple[pr.Constellation, Any]:
    """From --constellation, --variable and --labels; and its file's p at each of some places."""
    if c := _named(args.constellation):
        if args.variable is not None:
            raise ValueError("--variable picks from a file; pass one as --constellation")
        if args.labels:
            c = from_rows(c.points, pr.read_labels(args.labels, len(c), constellation=c))
        return c, None
    with warnings.catch_warnings():
        if getattr(args, "sigma1", None) is not None:  # IM/DD sends no signs
            warnings.filterwarnings("ignore", ".*the amplitudes 1, 3")
        c, distributions = pr.read_constellation(
            args.constellation, args.labels, at=at, variable=args.variable
        )
    if distributions is not None and not at:
        notice(f"{args.constellation}: its probabilities are not used")
    return c, distributions


def rival_constellation(args: Namespace, point: OperatingPoint) -> pr.Constellation:
    """The one that --compare names, or else the point's own."""
    if args.compare is True:
        return point.constellation
    named = Namespace(constellation=args.compare, labels=None, variable=None, sigma1=args.sigma1)
    c, _ = constellation(named, at=[])
    if c.dimensions != point.constellation.dimensions:
        kinds = [kind_of_points(it.dimensions) for it in (c, point.constellation)]
        raise ValueError(
            f"--compare {args.compare} has {kinds[0]} points, and yours are {kinds[1]}, so their "
            "rates a symbol do not compare; pass a constellation of your kind"
        )
    if args.metric == "bmi" and c.labels is None:
        raise ValueError(f"--compare {args.compare} has no labels, so no BMI; pass one with labels")
    point.memoryless.output_window(c.points)  # a channel refuses points that it cannot take
    return c


def _named(text: str) -> pr.Constellation | None:
    """None for a file."""
    name = text.lower() if os.path.isfile(text) else _NICKNAMES.get(text.lower(), text.lower())
    families = "|".join(_FAMILIES)
    if match := re.fullmatch(rf"(\d+)-?({families})", name):
        return _FAMILIES[match[2]](int(match[1]))
    if (match := re.fullmatch(rf"({families})-?(\d+)", name)) and not os.path.isfile(text):
        return _FAMILIES[match[1]](int(match[2]))
    if not os.path.lexists(text):
        raise ValueError(f"{text} is no file and no known name; check the path, or pass {NAMES}")
    return None
