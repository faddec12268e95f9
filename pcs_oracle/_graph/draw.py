"""Test 3, first part: x must depend on the parameters through its symbol's point alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.findings import Finding
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.limits import LIMITS


class Draw(NamedTuple):
    """points: 0 for a symbol that the batch lacks; None if x does not show them, for this obstacle.

    in_graph: how much of a typical gradient in p passes through the draw. moves: whether x depends
    on any parameter.
    """

    points: Array | None = None
    obstacle: str = ""
    in_graph: float = 0.0
    trains_points: bool = False
    moves: bool = False

    @property
    def is_soft(self) -> bool:
        return self.in_graph > 0


def judge_draw(inputs: Inputs) -> Draw:
    seen = Draw(in_graph=_through_the_indices(inputs))
    if inputs.x is None:
        return seen._replace(obstacle="Pass x, the samples that went into the channel.")
    source, x, limits = inputs.source, inputs.x.values, LIMITS[inputs.precision]
    rng, own = np.random.default_rng(2), source.own
    of_a_soft_draw = source.typical * np.linalg.norm(x)
    signs = rng.choice([-1.0, 1.0], x.shape)
    typical = inputs.through_x(signs)
    seen = seen._replace(trains_points=bool(typical[~own].any()), moves=bool(typical.any()))
    if inputs.soft_draws:
        with inputs.graph.without_draws(inputs.soft_draws):
            cut = np.linalg.norm((typical - inputs.through_x(signs))[own])
        if cut > limits.draw * of_a_soft_draw > 0:
            seen = seen._replace(in_graph=float(cut / of_a_soft_draw))

    (first, second), points = _pairs(source.sent), source.means(x)
    if not len(first) and source.absent.any():  # or else the symbols are listed, and not drawn
        return seen._replace(obstacle="No symbol is sent twice under one p; send more under each.")
    if not x.any() or np.abs(x - points[source.sent]).max() > limits.same_point * np.abs(x).max():
        obstacle = (
            "x differs among the samples of one symbol, or is 0. Pass it as it was before the "
            "channel and any filter; after x += noise it is y, so write y = x + noise. A soft "
            "Gumbel-softmax sends mixtures of the points; draw whole symbols."
        )
        return seen._replace(obstacle=obstacle)

    # Opposite numbers on two samples of one symbol cancel exactly, in any precision.
    opposite = np.zeros_like(x)
    opposite[first], opposite[second] = signs[first], -signs[first]
    left = inputs.through_x(opposite)
    if np.linalg.norm(left[~own]) > limits.power * np.linalg.norm(typical[~own]):
        obstacle = (
            "x depends on the parameters in another way than through its symbol's point. If a "
            "Gumbel-softmax draws the symbols, pass p, attached."
        )
        return seen._replace(obstacle=obstacle)
    share = np.linalg.norm(left[own]) / (max(np.linalg.norm(typical[own]), of_a_soft_draw) or 1)
    seen = seen._replace(points=points)
    return seen._replace(in_graph=float(share)) if share > limits.draw else seen


def _pairs(sent: Array) -> tuple[Array, Array]:
    """Disjoint pairs of samples with the same symbol."""
    order = np.argsort(sent, kind="stable")
    earlier = np.arange(len(sent)) - np.searchsorted(sent[order], sent[order])
    second = np.flatnonzero(earlier % 2)
    return order[second - 1], order[second]


def _through_the_indices(inputs: Inputs) -> float:
    """One-hot rows may carry a gradient to p themselves."""
    if not (inputs.graph.is_attached("indices") and inputs.source.is_trained):
        return 0.0
    v = np.random.default_rng(3).standard_normal(inputs.graph.tensors["indices"].shape)
    typical = inputs.source.typical * np.sqrt(len(inputs.source.sent))
    return float(np.linalg.norm(inputs.graph.vjp("indices", v)[inputs.source.own]) / typical)


def on_the_draw(draw: Draw) -> Iterator[Finding]:
    if draw.is_soft:
        line = (
            f"Test 3, of the transmitter, failed. Of a typical gradient in p, {draw.in_graph:.2g} "
            "passes through the draw, where 0 is due."
        )
        yield Finding([line], "the step is wrong", ("straight_through",))
    if draw.points is None:
        yield Finding([f"Not judged: the transmitter. {draw.obstacle}"], unjudged=("transmitter",))
