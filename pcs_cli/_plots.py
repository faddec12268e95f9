"""Draw a distribution on its constellation, beside the learning curve or the sweep."""

import io
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_cli import _saving
from pcs_cli._console import Row, notice
from pcs_cli._inputs import OperatingPoint
from pcs_core.constellation import coordinates, from_rows

AXES = {
    "snr_db": "SNR (dB)",
    "sigma1": r"$\sigma_1$ (unit of x)",
    "sigma2": r"$\sigma_2$ (unit of y)",
}
BIT = "(bit/symbol)"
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
    figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi="figure")
    _saving.write(path, stream.getvalue())


class Curve(NamedTuple):
    """The exact rate at some epochs of learning."""

    epochs: Any
    rates: Any


class _Line(NamedTuple):
    """A curve's name and look. style has matplotlib's letters for the marker and the line."""

    name: str
    color: str
    style: str


_RATES = {
    "mi": _Line("MI", "C0", "o-"),
    "bmi": _Line("BMI", "C1", "x--"),
    "lower": _Line("capacity", "C0", "o-"),
}


class Legend(NamedTuple):
    """For a result beside its rivals. name: the result's. on: the constellation of the rivals."""

    metric: str
    name: str
    on: str = ""

    @property
    def lines(self) -> dict[str, _Line]:
        """By the keys of a row. Each has one name and one colour in every panel."""
        on = f" on {self.on}" if self.on else ""
        return {
            "uniform": _Line(f"uniform p{on}", "C3", "s-"),
            "maxwell_boltzmann": _Line(f"best MB{on}", "C2", "^--"),
            "optimum": _Line(f"optimal p{on}", "k", "x:"),
            self.metric: _Line(self.name, "C0", "o-"),
        }


def plot_results(
    path: str,
    points: list[OperatingPoint],
    rows: list[Row],
    legend: Legend | None = None,
    curve: Curve | None = None,
) -> None:
    """Of a sweep, the middle point's p is drawn. A legend goes with rows that hold rivals."""
    point, row = points[len(rows) // 2], rows[len(rows) // 2]
    place = list(point.place)
    if legend and len(rows) > 1:
        _plot_for_a_column(path, place, _beside_rivals(rows, legend))
        return
    further: list[Callable[[Any], None]] = []
    if legend and curve is not None:
        further = [lambda axes: _draw_curve(axes, curve, row, legend)]
    elif legend:
        further = [lambda axes: _draw_rivals(axes, row, legend)]
    elif len(rows) > 1:
        further = [lambda axes: _draw_sweep(axes, place, _Sweep(rows, _RATES, f"rate {BIT}"))]

    c = from_rows(row.get("points", point.constellation.points), point.constellation.labels)
    views = _VIEWS[c.dimensions]
    figure, panels = new_figure(len(views) + len(further))
    labelled = "points" in row and c.labels is not None and len(c) <= MOST_LABELS
    for axes, view in zip(panels, views, strict=False):
        _draw_points(axes, c, row["p"], view, labelled=labelled)
    for axes, draw in zip(panels[len(views) :], further, strict=True):
        draw(axes)
    title = f"{'Points and p' if 'points' in row else 'p'} for {point.heading} {point.label}"
    is_fixed = all(it.constellation is point.constellation for it in points) and "points" not in row
    if len(rows) > 1 and is_fixed and all(np.array_equal(it["p"], row["p"]) for it in rows):
        title = f"p, and its rates on {point.channel_text}"
    elif len(rows) > 1:
        at = point.label if "snr_db" in place else f"{', '.join(place)} = {point.label}"
        panels[0].set_title(f"{views[0].title} p at {at}".strip(), fontsize=10)
        title = point.channel_text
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


def _draw_curve(axes: Any, curve: Curve, row: Row, legend: Legend) -> None:
    """The rate is flat after a few epochs, but its gap to the optimum keeps falling."""
    rates, lines, metric = np.array(curve.rates), legend.lines, legend.metric.upper()
    look = {"label": legend.name, "color": lines[legend.metric].color}
    if "optimum" in row and (rates < row["optimum"] - LEAST_GAP).any():
        gaps = row["optimum"] - rates
        axes.semilogy(curve.epochs, np.where(gaps > LEAST_GAP, gaps, np.nan), **look)
        rivals = {key: row["optimum"] - row[key] for key in ("uniform", "maxwell_boltzmann")}
        rivals = {key: gap for key, gap in rivals.items() if gap > LEAST_GAP}
        text = f"optimum - {metric}"
    else:
        axes.plot(curve.epochs, rates, **look)
        rivals, text = {"uniform": row["uniform"]}, f"exact {metric}"
    for key, level in rivals.items():
        name, color, style = lines[key]
        axes.axhline(level, color=color, linestyle=style[1:], label=name)
    label(axes, "epoch", f"{text} {BIT}")


def _draw_rivals(axes: Any, row: Row, legend: Legend) -> None:
    lines = legend.lines | {"shannon": _Line("Shannon limit", "C7", "D")}
    for key, (name, color, style) in lines.items():
        if key in row:
            axes.plot(row[key], name, style[0], color=color)
    if "gain_db" in row:
        axes.set_title(f"gain over {lines['uniform'].name}: {row['gain_db']:z.2f} dB", fontsize=10)
    label(axes, f"{legend.metric.upper()} {BIT}", "")


class _Sweep(NamedTuple):
    """One panel."""

    rows: list[Row]
    lines: dict[str, _Line]
    y_label: str
    y_scale: str = "linear"


def _beside_rivals(rows: list[Row], legend: Legend) -> _Sweep:
    """The rates lie on top of each other, so their gaps to the Shannon limit stand for them."""
    lines, metric = legend.lines, legend.metric.upper()
    if "shannon" not in rows[0]:
        return _Sweep(rows, lines, f"{metric} {BIT}")
    gaps = [it | {key: it["shannon"] - it[key] for key in lines if key in it} for it in rows]
    are_positive = all(it[key] > LEAST_GAP for it in gaps for key in lines if key in it)
    y_label = f"Shannon limit - {metric} {BIT}"
    return _Sweep(gaps, lines, y_label, "log" if are_positive else "linear")


def _plot_for_a_column(path: str, place: list[str], sweep: _Sweep) -> None:
    """Draw the paper's figure alone, at the width and with the type of a journal's column."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    with mpl.rc_context({"font.size": 8, "lines.linewidth": 1, "pdf.fonttype": 42}):
        figure = Figure(figsize=(3.5, 2.7), dpi=300, layout="constrained")
        _draw_sweep(figure.subplots(), place, sweep)
        save(figure, path)


def _draw_sweep(axes: Any, place: list[str], sweep: _Sweep) -> None:
    """Along the setting that has the most values, with a fainter line for each value of another."""
    *others, along = sorted(place, key=lambda key: len({row[key] for row in sweep.rows}))
    groups: dict[str, list[Row]] = {}
    for row in sorted(sweep.rows, key=lambda row: row[along]):
        groups.setdefault("".join(f", {k} = {row[k]:g}" for k in others), []).append(row)
    for (k, (fixed, rows)), (key, line) in product(enumerate(groups.items()), sweep.lines.items()):
        if any(key in row for row in sweep.rows):
            x, y = ([row.get(it, np.nan) for row in rows] for it in (along, key))
            look = {"color": line.color, "alpha": 1 - 0.8 * k / len(groups), "fillstyle": "none"}
            axes.plot(x, y, line.style, ms=5, label=line.name + fixed, **look)
    axes.set_yscale(sweep.y_scale)
    label(axes, AXES[along], sweep.y_label)
