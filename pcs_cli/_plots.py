"""Draw a distribution on its constellation, beside the learning curve or the sweep."""

import io
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_cli import _writing
from pcs_cli._console import Row, notice
from pcs_cli._inputs import OperatingPoint
from pcs_core.constellation import coordinates, from_rows

AXES = {
    "snr_db": "SNR (dB)",
    "sigma1": r"$\sigma_1$ (unit of x)",
    "sigma2": r"$\sigma_2$ (unit of y)",
}
BIT = "(bit/symbol)"
_RATES = {
    "mi": ("MI", "o-"),
    "bmi": ("BMI", "x--"),
    "lower": ("capacity", "o-"),
    "shannon": ("Shannon limit", "k:"),
}
LEAST_GAP = 1e-9  # bit; exact rates are no better, so a smaller gap has neither digits nor a sign
MOST_LABELS = 64  # beside moved points; more could not be read


class _View(NamedTuple):
    """One or two coordinates of the points."""

    axes: list[int]
    names: list[str]
    title: str = ""


_VIEWS = {
    1: [_View([0], ["amplitude"])],
    2: [_View([0, 1], ["I", "Q"])],
    3: [_View([0, 1], ["x", "y"]), _View([0, 2], ["x", "z"])],
    4: [
        _View([0, 1], ["XI", "XQ"], "X polarisation"),
        _View([2, 3], ["YI", "YQ"], "Y polarisation"),
    ],
}


def available() -> bool:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        notice("Figures are left out, since they need matplotlib: pip install matplotlib")
        return False
    return True


def new_figure(panels: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.8 if panels == 1 else 4.6 * panels, 4.3), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def label(axes: Any, x: str, y: str, **legend: Any) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, **legend)


def save(figure: Any, path: str | Path) -> None:
    stream = io.BytesIO()
    figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=100)
    _writing.write(path, stream.getvalue())


class Curve(NamedTuple):
    """The exact rate at some epochs of learning."""

    epochs: Any
    rates: Any


def plot_results(
    path: str,
    points: list[OperatingPoint],
    rows: list[Row],
    *,
    metric: str = "",
    name: str = "learned",
    curve: Curve | None = None,
) -> None:
    """Of a sweep, the middle point's p is drawn.

    If the rows hold rivals, metric is theirs, and name is what the result is called beside them.
    """
    point, row = points[len(rows) // 2], rows[len(rows) // 2]
    place, has_rivals = list(point.place), "uniform" in row
    further: list[Callable[[Any], None]] = []
    if curve is not None:
        further.append(lambda axes: _draw_curve(axes, curve, row, metric.upper()))
    elif len(rows) > 1:
        further.append(lambda axes: _draw_rates(axes, place, rows, metric))
        if has_rivals:
            further.append(lambda axes: _draw_gains(axes, place, rows, metric, name))
        if any("gain_db" in it for it in rows):
            styles, y_label = {"gain_db": (name, "o-")}, "SNR gain over uniform (dB)"
            further.append(lambda axes: _draw_sweep(axes, place, rows, styles, y_label))
    elif has_rivals:
        further.append(lambda axes: _draw_rivals(axes, row, metric, name))

    c = from_rows(row.get("points", point.constellation.points), point.constellation.labels)
    views = _VIEWS[c.dimensions]
    figure, panels = new_figure(len(views) + len(further))
    labelled = "points" in row and c.labels is not None and len(c) <= MOST_LABELS
    for axes, view in zip(panels, views, strict=False):
        _draw_points(axes, c, row["p"], view, labelled=labelled)
    for axes, draw in zip(panels[len(views) :], further, strict=True):
        draw(axes)
    title = f"{'Points and p' if 'points' in row else 'p'} for {point.heading} {point.label}"
    if len(rows) > 1 and "points" not in row and all((it["p"] == row["p"]).all() for it in rows):
        title = f"p, and its rates on {point.channel_text}"
    figure.suptitle(title, fontsize=11)
    save(figure, path)


def _draw_points(axes: Any, c: pr.Constellation, p: Any, view: _View, *, labelled: bool) -> None:
    """Points that fall together in this view add their probabilities."""
    x = coordinates(c)[:, view.axes]
    places, place = np.unique(x, axis=0, return_inverse=True)
    marginal = np.bincount(place.ravel(), p)
    names = [f"{name}, before scaling" for name in view.names]
    if len(view.axes) == 1:
        axes.stem(places[:, 0], marginal, basefmt=" ")
        label(axes, names[0], "probability")
        x = np.column_stack([x, p])
    else:
        area = min(200, 2e4 / len(places)) * (0.05 + np.sqrt(marginal / marginal.max()))
        if np.ptp(marginal) <= 1e-9 * marginal.max():
            axes.scatter(*places.T, area / 2)
        else:
            dots = axes.scatter(*places.T, area, marginal, vmin=0)
            axes.figure.colorbar(dots, ax=axes, label="probability")
        axes.set(xlabel=names[0], ylabel=names[1], title=view.title)
        axes.set_aspect("equal", adjustable="datalim")  # a box that shrank would push labels off
    if labelled:
        axes.margins(0.12)
        for at, bits in zip(x, np.asarray(c.labels), strict=True):
            style = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center"}
            axes.annotate("".join(map(str, bits)), at, fontsize=8 if len(c) <= 16 else 5, **style)


def _draw_curve(axes: Any, curve: Curve, row: Row, metric: str) -> None:
    """The rate is flat after a few epochs, but its gap to the optimum keeps falling."""
    rates = np.array(curve.rates)
    if "optimum" in row and (rates < row["optimum"] - LEAST_GAP).any():
        gaps = row["optimum"] - rates
        axes.semilogy(curve.epochs, np.where(gaps > LEAST_GAP, gaps, np.nan), label="learned")
        rivals = {key: row["optimum"] - row[key] for key in ("uniform", "maxwell_boltzmann")}
        rivals = {key: gap for key, gap in rivals.items() if gap > LEAST_GAP}
        text = f"optimum - {metric}"
    else:
        axes.plot(curve.epochs, rates, label="learned")
        rivals, text = {"uniform": row["uniform"]}, f"exact {metric}"
    for key, level in rivals.items():
        name, style = {"uniform": ("uniform", ":"), "maxwell_boltzmann": ("best MB", "--")}[key]
        axes.axhline(level, color="k", linestyle=style, label=name)
    label(axes, "epoch", f"{text} {BIT}")


def _draw_rivals(axes: Any, row: Row, metric: str, name: str) -> None:
    names = {
        "uniform": "uniform",
        metric: name,
        "maxwell_boltzmann": "best MB",
        "optimum": "optimum",
        "shannon": "Shannon limit",
    }
    for key in (it for it in names if it in row):
        axes.plot(row[key], names[key], "o", color="C0" if key == metric else "k")
    if "gain_db" in row:
        axes.set_title(f"gain over uniform: {row['gain_db']:z.2f} dB", fontsize=10)
    label(axes, f"{metric.upper()} {BIT}", "")


def _draw_rates(axes: Any, place: list[str], rows: list[Row], metric: str) -> None:
    rivals = {
        "maxwell_boltzmann": (f"{metric.upper()} of the best MB", "^-."),
        "uniform": (f"{metric.upper()} of uniform p", "s-"),
    }
    styles = _RATES | rivals
    _draw_sweep(axes, place, rows, styles, f"rate {BIT}")


def _draw_gains(axes: Any, place: list[str], rows: list[Row], metric: str, name: str) -> None:
    styles = {
        metric: (name, "o-"),
        "maxwell_boltzmann": ("best MB", "^-."),
        "optimum": ("optimum", "k:"),
    }
    gains = [row | {key: row[key] - row["uniform"] for key in styles if key in row} for row in rows]
    _draw_sweep(axes, place, gains, styles, f"{metric.upper()} gain over uniform {BIT}")


def _draw_sweep(
    axes: Any, place: list[str], rows: list[Row], styles: dict[str, tuple[str, str]], y_label: str
) -> None:
    """Along the setting that has the most values, with a line for each value of another."""
    *others, along = sorted(place, key=lambda key: len({row[key] for row in rows}))
    lines: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row[along]):
        lines.setdefault("".join(f", {k} = {row[k]:g}" for k in others), []).append(row)
    for (fixed, line), (key, (text, style)) in product(lines.items(), styles.items()):
        if any(key in row for row in rows):
            x, y = ([row.get(k, np.nan) for row in line] for k in (along, key))
            axes.plot(x, y, style, ms=4, label=text + fixed)
    label(axes, AXES[along], y_label)
