"""Draw a distribution on its constellation, beside the learning curve or the sweep."""

import io
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli import _writing
from pcs_cli._console import Row, notice
from pcs_cli._inputs import OperatingPoint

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


def plot_results(path: str, points: list[OperatingPoint], rows: list[Row], curve: Any) -> None:
    """curve is (epochs, rates, metric) or None. Of a sweep, the middle point's p is drawn."""
    figure, panels = new_figure(1 + (len(rows) > 1 or curve is not None))
    point, middle, left, right = points[len(rows) // 2], rows[len(rows) // 2], panels[0], panels[-1]
    c, p = pr.Constellation(middle.get("points", point.constellation.points)).points, middle["p"]
    if np.iscomplexobj(c):
        area = min(200, 2e4 / len(c)) * (0.05 + np.sqrt(p / p.max()))
        figure.colorbar(left.scatter(c.real, c.imag, area, p, vmin=0), label="probability")
        left.set(xlabel="I, before scaling", ylabel="Q, before scaling", aspect="equal")
    else:
        left.stem(c, p, basefmt=" ")
        label(left, "amplitude, before scaling", "probability")
    left.set_title(
        f"{'points and ' if 'points' in middle else ''}p at {point.heading} {point.label}"
    )
    if curve is not None:
        right.plot(*curve[:2], label="learned")
        for k, name in enumerate(key for key in ("optimum", "uniform") if key in rows[0]):
            right.axhline(rows[0][name], color="k", linestyle=("--", ":")[k], label=name)
        label(right, "epoch", f"exact {curve[2].upper()} {BIT}")
    elif len(rows) > 1:
        *others, along = sorted(point.place, key=lambda key: len({row[key] for row in rows}))
        lines: dict[str, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row[along]):
            lines.setdefault("".join(f", {k} = {row[k]:g}" for k in others), []).append(row)
        for (fixed, line), (key, (text, style)) in product(lines.items(), _RATES.items()):
            if key in rows[0]:
                x, y = ([row[k] for row in line] for k in (along, key))
                right.plot(x, y, style, ms=4, label=text + fixed)
        label(right, AXES[along], f"rate {BIT}")
    save(figure, path)
