"""The best points, alone or together with p, from exact gradients. The labels stay."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pcs_core import progress
from pcs_core.arrays import LN2, FloatArray
from pcs_core.constellation import from_rows, label_integers
from pcs_core.link import Link
from pcs_core.results import Optimum
from pcs_core.truth.integrals import gradient_in_points, rate_and_gradient
from pcs_core.truth.local_ascent import ascend, evaluate, fine_step, from_roots, search_settings
from pcs_core.truth.quadrature import Quadrature

JITTERS = (0.03, 0.15, 0.3, 0.5)  # of the starts in turn, in distances between neighbours


@dataclass(frozen=True)
class _Shape:
    """Points of unit power, on average under p or at their peak; and p."""

    points: FloatArray
    p: FloatArray

    def on(self, link: Link) -> Link:
        return replace(link, constellation=from_rows(self.points, link.constellation.labels))


def _into_ball(u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """x = u sin|u| / |u|, which keeps a peak limit with no kink; and dx/du, (M, D, D)."""
    r = np.linalg.norm(u, axis=1)[:, None, None]
    across, along = np.sinc(r / np.pi), u[:, :, None] * u[:, None] / np.where(r > 0, r, 1) ** 2
    return u * across[:, 0], across * np.eye(u.shape[1]) + (np.cos(r) - across) * along


def _climb(link: Link, start: _Shape, step: float, gain: float, *, with_p: bool) -> _Shape:
    """L-BFGS, until an iteration gains less than `gain`, relative.

    The rate's curvature in a point is about its p, so each point is measured in units to match.
    """
    size, u = link.size, start.points
    unit = (size * start.p[:, None] + 0.01) ** -0.5
    if not link.average:
        r = np.linalg.norm(u, axis=1, keepdims=True)
        u = u / np.sinc(np.arcsin(np.minimum(r, 0.999)) / np.pi)

    def unpack(v: FloatArray) -> tuple[_Shape, FloatArray | None]:
        points, p = v[: u.size].reshape(u.shape) * unit, start.p
        p = from_roots(v[u.size :]) if with_p else p
        points, jacobian = (points, None) if link.average else _into_ball(points)
        return _Shape(points, p), jacobian

    def height(v: FloatArray) -> tuple[float, FloatArray]:
        (shape, jacobian), roots = unpack(v), v[u.size :]
        moved, p = shape.on(link), shape.p
        scale = moved.scale(p) if link.average else 1.0
        integrals = Quadrature(moved, keep=False).integrals(p, scale, step, points_gradient=True)
        rate, in_p = rate_and_gradient(moved, p, integrals)
        if jacobian is None:
            in_points = gradient_in_points(moved, p, integrals)
        else:
            in_points = np.einsum("md,mde->me", integrals.d_points, jacobian) / LN2
        in_roots = 2 * roots * (in_p - p @ in_p) / (roots @ roots) if with_p else roots
        return rate, np.append(in_points * unit, in_roots)

    first = np.append(u / unit, np.sqrt(size * start.p) if with_p else [])
    shape = unpack(ascend(height, first, gain))[0]
    return replace(shape, points=shape.points * shape.on(link).scale(shape.p))


def _spacing(shape: _Shape) -> float:
    """Return the mean distance to the nearest point that lies elsewhere, but at most 1."""
    distances = scipy.spatial.KDTree(np.unique(shape.points, axis=0)).query(shape.points, 2)[0]
    return float(shape.p @ np.minimum(distances[:, 1], 1.0))


def _apsk(link: Link) -> FloatArray | None:
    """Return where each label lies in a product-Gray APSK: the ring's bits, then the angle's.

    Gray labels hold a QAM's points in a square, so this start reaches maxima that a QAM cannot.
    """
    if link.bits is None or link.dimensions != 2 or not 8 <= link.size == 2 ** link.bits.shape[1]:
        return None
    ring_bits = (link.bits.shape[1] - 1) // 2
    ring, sector = (
        label_integers(np.bitwise_xor.accumulate(gray, axis=1))
        for gray in np.hsplit(link.bits, [ring_bits])
    )
    radius = np.sqrt(-np.log1p(-(ring + 0.5) / 2**ring_bits))
    angle = 2 * np.pi * (sector + 0.5) / (link.size >> ring_bits)
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def _optimum(link: Link, p: FloatArray, *, with_p: bool) -> Optimum:
    scale = link.scale(p)
    integrals = Quadrature(link, keep=False).refine(p, scale, points_gradient=True).integrals
    rate, in_p = rate_and_gradient(link, p, integrals)
    in_points = gradient_in_points(link, p, integrals) / scale
    if not link.average:  # a point at the peak may well have a gradient that points outwards
        x, outwards = scale * link.points, (integrals.d_points * scale * link.points).sum(axis=1)
        held = np.where((scale**2 * link.energy > 1 - 1e-6) & (outwards > 0), outwards, 0.0)
        in_points = (integrals.d_points - held[:, None] * x) / LN2
    residual = float(np.linalg.norm(in_points))
    if with_p:
        residual = max(residual, in_p.max() - p[p > 0] @ in_p[p > 0])
    return Optimum(p, rate, residual, link.constellation, link.metric)


def best_points(
    link: Link, p: FloatArray, count: int, rng: np.random.Generator, *, with_p: bool
) -> Optimum:
    """The best result of `count` climbs, at the power of the given points; or else those points.

    A symmetric constellation can be a saddle, so each start is jittered. Every second one forgets
    most of the given p, if p varies, since a point that is never sent cannot find a better place.
    Unless a single start is asked for, one more begins at an APSK.
    """
    scale = link.scale(p)
    spacing = _spacing(_Shape(scale * link.points, p))
    step, gain = search_settings(link, small_gain=1e-9)

    apsk = _apsk(link) if count > 1 else None
    starts = count + (apsk is not None)

    def result_of(k: int) -> tuple[float, _Shape]:
        progress.debug("moving the points, start %d of %d", k + 1, starts)
        jitter = JITTERS[k // 2 % 4 if with_p else k % 4] * spacing
        centres, share = scale * link.points, (1e-3, 0.5)[k % 2] if with_p else 0.0
        if apsk is not None and k == count:
            centres, jitter, share = apsk, JITTERS[0] * spacing, float(with_p)
        points = centres + jitter * rng.standard_normal(link.points.shape)
        shape = _Shape(points, (1 - share) * p + share / link.size)
        shape = replace(shape, points=points * shape.on(link).scale(shape.p))
        shape = _climb(link, shape, step, gain, with_p=with_p)
        quadrature = Quadrature(shape.on(link))
        return evaluate(quadrature, shape.p, quadrature.steps[2])[0], shape

    shape = max(map(result_of, range(starts)), key=lambda it: it[0])[1]
    progress.debug("polishing the best result")
    step = fine_step(Quadrature(shape.on(link)), shape.p, tolerance=1e-6)
    shape = _climb(link, shape, step, 1e-12 if link.dimensions <= 2 else 1e-8, with_p=with_p)
    moved = replace(shape, points=shape.points / scale).on(link)
    found, before = _optimum(moved, shape.p, with_p=with_p), _optimum(link, p, with_p=with_p)
    return found if found.rate > before.rate else before
