"""Draw each experiment from its table."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pcs_cli._console import Row
from pcs_cli._experiments import SHORT_BATCH_SNR_DB
from pcs_cli._plots import AXES, BIT, label, new_figure, save

_MARKS = {"mfc": "none", "lw": 0.7}
_STYLES: dict[str, dict[str, Any]] = {
    "uniform": {"label": "uniform", "color": "0.5", "linestyle": ":"},
    "start": {"label": "starting MB", "color": "C4", "linestyle": "-."},
    "maxwell_boltzmann": {"label": "best MB", "color": "C2", "linestyle": "--", "linewidth": 2.5},
    "optimum": {"label": "optimum", "color": "k", "linewidth": 1},
    "weighted": {"label": "weight learning", "color": "C0", "marker": "o", **_MARKS},
    "aref": {"label": "gradient addition", "color": "C3", "marker": "x", **_MARKS},
    "uniform_sampling": {"label": "uniform sampling", "color": "C5", "marker": "s", **_MARKS},
    "without_noise_term": {"label": "without noise term", "color": "C1", "marker": "v", **_MARKS},
    "with_noise_term": {"label": "with noise term", "color": "C0", "marker": "o", **_MARKS},
}
_RESOLUTION = 1e-10  # of the quadrature; the log axes end there
_OURS = "the noise levels are our choice"

Table = dict[str, Any]


def _gaps(axes: Any, t: Table, top: str, names: Iterable[str], text: str) -> None:
    """How far each named rate lies below the top one, against the SNR."""
    gaps = {name: t[top] - t[name] for name in names if name in t}
    for name, gap in gaps.items():
        axes.semilogy(t["snr_db"], gap, **_STYLES[name])
    if min(gap.min() for gap in gaps.values()) < _RESOLUTION:
        axes.set_ylim(_RESOLUTION, 3 * max(gap.max() for gap in gaps.values()))
    label(axes, AXES["snr_db"], f"{text} {BIT}")


def _awgn(metric: str, t: Table) -> tuple[Any, str]:
    figure, (left, right) = new_figure(2)
    _gaps(left, t, "shannon", _STYLES, rf"$\log_2(1 + \mathrm{{SNR}})$ - {metric}")
    _gaps(right, t, "optimum", ("maxwell_boltzmann", "weighted", "aref"), f"optimum - {metric}")
    return figure, f"256-QAM, average power, {metric}"


def _peak(t: Table) -> tuple[Any, str]:
    figure, (left, middle, right) = new_figure(3)
    left.plot(t["snr_db"], t["uniform"], **_STYLES["uniform"])
    left.plot(t["snr_db"], t["capacity"], **_STYLES["optimum"] | {"label": "Blahut-Arimoto"})
    left.plot(t["snr_db"], t["weighted"], **_STYLES["weighted"] | {"lw": 0})
    label(left, AXES["snr_db"], f"MI {BIT}")
    _gaps(middle, t, "capacity", ["weighted"], "capacity - MI")
    for m in range(4):
        right.plot(t["snr_db"], t[f"capacity_p{m}"], f"C{m}", label=rf"$\pm${7 - 2 * m}")
        for level, marker in ((m, "o"), (7 - m, "+")):
            right.plot(t["snr_db"], t[f"weighted_p{level}"], f"C{m}{marker}", mfc="none", ms=4)
    key = "lines: Blahut-Arimoto\nmarks: learned"
    label(right, AXES["snr_db"], "probability of a level", title=key)
    return figure, "8-PAM, peak power"


def _imdd(t: Table) -> tuple[Any, str]:
    figure, panels = new_figure(3)
    for axes, sigma1, line in zip(panels, np.unique(t["sigma1"]), ("-", "--"), strict=False):
        part = {key: column[t["sigma1"] == sigma1] for key, column in t.items()}
        title = rf"$\sigma_1$ = {sigma1:g}"
        for name in ("uniform", "optimum", "weighted", "aref"):
            style = _STYLES[name] | ({"lw": 0} if "marker" in _STYLES[name] else {})
            axes.plot(part["sigma2"], part[name], **style)
        for name in ("weighted", "aref"):
            style = _STYLES[name] | {"label": f"{_STYLES[name]['label']}, {title}", "ls": line}
            panels[2].semilogy(part["sigma2"], part["optimum"] - part[name], **style)
        axes.set_title(title)
        label(axes, AXES["sigma2"], f"BMI {BIT}")
    label(panels[2], AXES["sigma2"], f"optimum - BMI {BIT}")
    return figure, f"IM/DD, 8 levels; {_OURS}"


def _contour(t: Table) -> tuple[Any, str]:
    figure, (axes,) = new_figure(1)
    sigma1, sigma2 = np.unique(t["sigma1"]), np.unique(t["sigma2"])
    gain = (t["optimum"] - t["uniform"]).reshape(len(sigma1), len(sigma2))
    filled = axes.contourf(sigma2, sigma1, gain, 12, cmap="YlGnBu", alpha=0.8)
    axes.clabel(axes.contour(filled, colors="k", linewidths=0.5), fontsize=8)
    figure.colorbar(filled, label=f"BMI gain over uniform {BIT}")
    axes.set(xlabel=AXES["sigma2"], ylabel=AXES["sigma1"])
    return figure, f"IM/DD, 8 levels: the exact optimum, in place of learning;\n{_OURS}"


def _batch(t: Table) -> tuple[Any, str]:
    figure, (axes,) = new_figure(1)
    sizes = np.unique(t["batch_size"])
    for name in ("weighted", "aref", "uniform_sampling"):
        gap = (t["optimum"] - t[name]).reshape(len(sizes), -1)
        axes.loglog(sizes, np.median(gap, axis=1), **_STYLES[name])
        axes.fill_between(sizes, gap.min(1), gap.max(1), color=_STYLES[name]["color"], alpha=0.2)
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    label(axes, "batch size N (samples)", f"capacity - final MI {BIT}")
    return figure, f"256-QAM at {SHORT_BATCH_SNR_DB} dB: median and range of {gap.shape[1]} seeds"


def _fiber(t: Table) -> tuple[Any, str]:
    figure, (axes,) = new_figure(1)
    _gaps(axes, t, "optimum", (name for name in _STYLES if name != "optimum"), "optimum - MI")
    return figure, "QAM on the fibre, eta_ratio = 0.4; this experiment is our addition"


def draw(name: str, rows: list[Row], path: Path, quick: bool) -> None:
    drawers: dict[str, Any] = {
        "mi": partial(_awgn, "MI"),
        "bmi": partial(_awgn, "BMI"),
        "peak": _peak,
        "imdd": _imdd,
        "contour": _contour,
        "batch": _batch,
        "fiber": _fiber,
    }
    figure, title = drawers[name]({key: np.array([row[key] for row in rows]) for key in rows[0]})
    figure.suptitle(title + " (quick run)" * quick, fontsize=11)
    save(figure, path)
