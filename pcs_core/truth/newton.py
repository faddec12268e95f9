"""Newton steps for the mutual information, which is concave in p while the sent points stay."""

from collections.abc import Callable, Iterator

import numpy as np

from pcs_core.arrays import FloatArray, log, log_sum_exp
from pcs_core.distributions import tilt
from pcs_core.noise_models import WINDOW, Gaussian
from pcs_core.truth.quadrature import STEPS, Quadrature
from pcs_core.truth.separable import SeparableGaussians, trapezoid_patches

MAX_INPUTS = 4096  # a step holds a few M x M arrays
MAX_STEPS = 120

Function = Callable[[FloatArray], FloatArray]


def newton_steps(
    divergences: Function, curvature: Function, cost: FloatArray, p: FloatArray, gap: float
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Primal-dual interior-point iterates (p, d) from a p that is within about `gap` of the best.

    They solve d_m - lambda cost_m + slack_m = C with p_m slack_m -> 0, for sum p = 1 and
    p . cost = 0. curvature(p) is H = -dd/dp. The barrier tames the singular H of a low SNR.
    """
    size = len(p)
    if size > MAX_INPUTS:
        return
    p = tilt(np.log(p + min(gap, 0.1) / size), cost)  # a start well inside the simplex
    slack = gap / size / p
    sides = np.array([np.ones(size), cost] if cost.any() else [np.ones(size)]).T
    shrink = 0.3
    for _ in range(MAX_STEPS):
        d = divergences(p)
        yield p, d
        target = shrink * (p @ slack) / size
        root = np.sqrt(p)  # scaled by it, H has eigenvalues from 0 to 1
        matrix = curvature(p)
        matrix *= root
        matrix *= root[:, None]
        matrix[np.diag_indices(size)] += slack
        basis = np.linalg.qr(root[:, None] * sides)[0]
        force = root * (d + target / p)
        force -= basis @ (basis.T @ force)
        try:
            np.linalg.cholesky(matrix)  # not SciPy's, whose BLAS threads would fight NumPy's
        except np.linalg.LinAlgError:  # the barrier has fallen below the rounding of H
            return
        solved = np.linalg.solve(matrix, np.column_stack([force, basis]))
        free, bent = solved[:, 0], solved[:, 1:]
        growth = (free - bent @ np.linalg.solve(basis.T @ bent, basis.T @ free)) / root
        slack_growth = target / (p * slack) - 1 - growth
        primal, dual = (0.99 / max(-change.min(), 0.99) for change in (growth, slack_growth))
        p = tilt(np.log(p * (1 + primal * growth)), cost)
        slack = slack * (1 + dual * slack_growth)
        shrink = max(0.05, (1 - min(primal, dual)) ** 2)


def channel_curvature(quadrature: Quadrature, scale: float, p: FloatArray) -> FloatArray:
    """H_mj = E[W(y | x_j) / q(y) | m], on a coarse grid: it only steers the steps."""
    if isinstance(noise := quadrature.link.true_noise, Gaussian):
        return _gaussian_curvature(quadrature.link.points, scale / noise.sigma, p)
    matrix, log_p = np.zeros((len(p), len(p))), log(p)
    for nodes in quadrature.nodes(scale, STEPS[1]):
        exponent = nodes.l - log_sum_exp(nodes.l + log_p)[:, None]
        near = np.flatnonzero(exponent.max(axis=0) > -100)
        weights = np.where(nodes.weights > 1e-100, nodes.weights, 0.0)  # subnormals are slow
        ratios = np.exp(np.where(exponent[:, near] > -100, exponent[:, near], -np.inf))
        matrix[np.ix_(nodes.senders, near)] += weights.T @ ratios
    return matrix


def _gaussian_curvature(points: FloatArray, gain: float, p: FloatArray) -> FloatArray:
    """Block by block of a grid, each with the points that reach it."""
    step, window, nodes = (STEPS[0], WINDOW, 2**10) if points.shape[1] <= 2 else (1.0, 5.5, 2**12)
    matrix = np.zeros((len(p), len(p)))
    for patch in trapezoid_patches(points, np.arange(len(p)), gain, step, window, nodes=nodes):
        for grid in patch.grids:
            near = np.flatnonzero(grid.distances(patch.x)[0] <= window**2)
            gaussians = SeparableGaussians(grid, patch.x[near], 1.0).weighted(grid)
            left, right = (gaussians.factors[k][gaussians.levels[k]] for k in range(2))
            w = (left[:, :, None] * right[:, None]).reshape(
                len(near), left.shape[1] * right.shape[1]
            )
            q = p[near] @ w
            w *= np.divide(1, np.sqrt(q), out=np.zeros_like(q), where=q > 0)
            w[w < 1e-100] = 0.0  # subnormal products are slow
            matrix[np.ix_(near, near)] += w @ w.T
    return matrix
