"""From options to operating points, all checked before any work starts."""

import os
import re
import secrets
import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from decimal import Decimal, DecimalException
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pcs_ref as pr
from pcs_cli._console import notice
from pcs_core.constellation import coordinates, energies
from pcs_core.files.operating_points import Place, StoredPoint, Sweep
from pcs_core.files.reading import naming, read_sweep, read_sweep_of_p, with_labels
from pcs_core.link import scale
from pcs_core.protocols import memoryless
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


def _places(args: Namespace) -> list[Place]:
    """Return the operating points that the command line names, which may be none."""
    if args.sigma1 is None and args.sigma2 is None:
        return [] if args.snr is None else [{"snr_db": it} for it in sweep("--snr", args.snr)]
    if args.sigma1 is None or args.sigma2 is None:
        raise ValueError("IM/DD needs both --sigma1 and --sigma2")
    if args.snr is not None:
        raise ValueError("--snr and --constraint are for AWGN; leave them out with --sigma1")
    first, second = sweep("--sigma1", args.sigma1), sweep("--sigma2", args.sigma2)
    within_limit(len(first) * len(second))
    return [{"sigma1": a, "sigma2": b} for a, b in product(first, second)]


def _channel(
    place: Place,
    constraint: str | None = None,
    eta_ratio: float | None = None,
    follows: str | None = None,
) -> Any:
    if eta_ratio is not None:
        if "sigma1" in place or constraint not in (None, "average"):
            raise ValueError("the fibre has average power; leave out --constraint and the sigmas")
        return pr.Fiber(place["snr_db"], eta_ratio=eta_ratio, follows=follows or "p")
    if follows:
        raise ValueError("--follows is for the fibre; select it with --eta-ratio")
    if "snr_db" in place:
        return pr.AWGN(place["snr_db"], constraint or "average")
    if constraint not in (None, "none"):
        raise ValueError("--snr and --constraint are for AWGN; leave them out with --sigma1")
    return pr.IMDD(**place)


class Transmitter:
    """The constellation and p at each operating point, from their names, files or --entropy."""

    def __init__(self, args: Namespace) -> None:
        is_imdd = getattr(args, "sigma1", None) is not None
        self.name = args.constellation or ("8intensity" if is_imdd else "256qam")
        self.file, self.entropy = getattr(args, "probabilities", ""), vars(args).get("entropy")
        if self.file and self.entropy is not None:
            raise ValueError("pass either --probabilities or --entropy, not both")
        self.points = read_points(self.name, args.labels, args.variable, is_imdd=is_imdd)
        seeks_p = (
            args.command in ("capacity", "vectors") or vars(args).get("vary") == "probabilities"
        )
        has_p = self.points.points[0].p is not None
        if has_p and (self.file or self.entropy is not None or seeks_p):
            note = f"{self.points.note}; its probabilities are not used"
            self.points = replace(self.points.without_p(), note=note)
        # A file of probabilities is joined to each constellation, of which there is mostly one.
        self.probabilities = cache(lambda c: read_sweep_of_p(self.file, len(c), c))
        self.sweeps = [self.points]
        if self.file:
            self.sweeps.append(self.probabilities(self.points.points[0].constellation))

    @property
    def leading(self) -> Sweep:
        """The file whose operating points count where the command line names none."""
        return self.sweeps[-1] if self.sweeps[-1].places else self.points

    def at(self, place: Place | None) -> tuple[Any, Any]:
        with naming(self.name):
            _, c, p = self.points.select(place)
        if self.file:
            probabilities = self.probabilities(c)
            with naming(self.file):
                p = probabilities.select(place).p
        return c, p

    def say_how_it_was_read(self, taken: str = "") -> None:
        """taken: what the leading file has settled in place of the command line."""
        for it in self.sweeps:
            if it.note:
                notice(it.note + (f"; {taken}" if taken and it is self.leading else ""))


def read_points(
    name: str, labels: str | None = None, variable: str | None = None, *, is_imdd: bool
) -> Sweep:
    """Return the constellations of a file, or the one of a name."""
    if c := _named(name):
        if variable is not None:
            raise ValueError("--variable picks from a file; pass one as --constellation")
        c, notes = with_labels(c, labels, is_saved=True)
        return Sweep([StoredPoint({}, c, None)], "".join(f"{name}: {it}" for it in notes))
    with warnings.catch_warnings():
        if is_imdd:  # IM/DD sends no signs
            warnings.filterwarnings("ignore", ".*the amplitudes 1, 3")
        return read_sweep(name, labels, variable)


def operating_points(args: Namespace) -> tuple[Namespace, list[OperatingPoint]]:
    """Return a copy of the options with every default filled in, and the operating points."""
    places, transmitter = _places(args), Transmitter(args)
    settings = {key: vars(args)[key] for key in ("constraint", "eta_ratio", "follows")}
    stored, taken = transmitter.leading, ""
    if not places and stored.places:
        within_limit(len(stored.places))
        places = stored.places
        taken = "taken as the operating " + ("points" if len(places) > 1 else "point")
        if all(it is None for it in settings.values()):
            settings |= stored.channel

    points, demapper = [], DEMAPPERS[getattr(args, "demapper", "matched")]
    for place in places or [{"snr_db": 18.0}]:
        channel, (c, p) = _channel(place, **settings), transmitter.at(place)
        if transmitter.entropy is not None:
            p = pr.maxwell_boltzmann(c, entropy=transmitter.entropy)
        points.append(OperatingPoint(place, c, channel, demapper and demapper(channel), p))
        points[-1].memoryless.output_window(c.points)  # it refuses points that it cannot take
    transmitter.say_how_it_was_read(taken and f"{taken}, on {points[0].channel_text}")

    if isinstance(channel, pr.IMDD) and np.isin(-c.points[c.points != 0], c.points).any():
        notice(
            "IM/DD cannot tell points of opposite sign apart, since they have one intensity. For "
            f"equally spaced intensities, pass --constellation {len(c)}intensity."
        )
    args = Namespace(**vars(args) | _defaults(args, points) | {"constellation": transmitter.name})
    if getattr(args, "metric", None) == "bmi":
        require_labels(args.constellation, c)
    return args, points


def _defaults(args: Namespace, points: list[OperatingPoint]) -> dict[str, Any]:
    """Return what was chosen where the command line is silent. It is saved with the results."""
    channel, chosen = points[0].channel, dict[str, Any]()
    if isinstance(channel, pr.Fiber):
        chosen |= {"eta_ratio": channel.eta_ratio, "follows": channel.follows}
    elif isinstance(channel, pr.AWGN):
        chosen["constraint"] = channel.constraint
    if "snr_db" in points[0].place and args.snr is None:
        chosen["snr"] = ",".join(f"{it.place['snr_db']:.15g}" for it in points)
    draws = args.command not in ("rate", "capacity") or getattr(args, "compare", None) is not None
    if args.seed is None and draws:
        chosen["seed"] = secrets.randbelow(2**31)
    if args.command == "optimize" and args.metric is None:
        chosen["metric"] = "mi" if points[0].constellation.labels is None else "bmi"
    return chosen


def require_labels(name: str, c: pr.Constellation) -> None:
    if c.labels is None:
        raise ValueError(
            f"{name} has no labels, and so no BMI; pass --labels FILE, or --labels rows if its "
            "rows are in the order of their labels"
        )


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
