"""AWGN, the fibre and IM/DD: how they send, their log-densities, and the derivatives of both.

    python channels.py --sigma1 0.1 --sigma2 0.2

Received values y and sent points x are (N,) real or complex, or real (N, D). Logarithms are
natural. AWGN and IMDD follow `pcs_ref.Channel`, and each is its own matched demapper. The fibre is
AWGN at an SNR that depends on p.
"""

if __name__ == "__main__":
    from pcs_cli import main

    raise SystemExit(main(command="channel"))

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcs_core import same_as_in_package
from pcs_core import validation as check
from pcs_core.arrays import FloatArray, blocks
from pcs_core.constellation import (
    Constellation,
    coordinates,
    energies,
    kind_of_points,
    require_constellation,
)
from pcs_core.imdd_integral import NODES, field_integral
from pcs_core.link import CONSTRAINTS
from pcs_core.noise_models import NOISE_OF, WINDOW, Gaussian, SquareLaw
from pcs_core.protocols import InputDependent


@dataclass(frozen=True)
class AWGN:
    """y = x + sqrt(N0 / D) z, with N0 = 10^(-snr_db / 10) and D real coordinates.

    constraint: the points are scaled to "average" power 1, to "peak" power 1, or not ("none").

    >>> AWGN(0).log_likelihood([0.0], [0.0, 1.0]).round(4)  # -ln(2 pi) / 2, and 1/2 less
    array([[-0.9189, -1.4189]])
    """

    snr_db: float
    constraint: str = "average"

    def __post_init__(self) -> None:
        snr_db = check.real("snr_db", self.snr_db, -check.MAX_SNR_DB, check.MAX_SNR_DB)
        object.__setattr__(self, "snr_db", snr_db)
        check.choice("constraint", self.constraint, CONSTRAINTS)

    @classmethod
    def _of_any_snr(cls, snr_db: float) -> "AWGN":
        """Build one without the limits on an argument, which a fibre's own SNR may exceed."""
        channel = cls.__new__(cls)
        vars(channel).update(snr_db=snr_db, constraint="average")
        return channel

    def _sigma(self, dimensions: int) -> float:
        return (10 ** (-self.snr_db / 10) / dimensions) ** 0.5

    def _noise_model(self, points: FloatArray) -> Gaussian:
        return Gaussian(self._sigma(points.shape[1]))

    def transmit(self, x: ArrayLike, noise: ArrayLike) -> FloatArray:
        """y, shape (N, D), for one sent point and one row of standard normal noise a sample."""
        x = check.coordinates("x", x)
        return x + self._sigma(x.shape[1]) * _noise(noise, x.shape)

    def transmit_jacobian(self, x: ArrayLike, noise: ArrayLike) -> FloatArray:
        """dy/dx, shape (N, D, D): the identity."""
        samples, dimensions = check.coordinates("x", x).shape
        return np.tile(np.eye(dimensions), (samples, 1, 1))

    def log_likelihood(self, y: ArrayLike, x: ArrayLike) -> FloatArray:
        """l_nm = -|y_n - x_m|^2 / (2 sigma^2) - (D / 2) ln(2 pi sigma^2), shape (N, M)."""
        y, x = check.received_and_sent(y, x)
        dimensions = x.shape[1]
        variance = self._sigma(dimensions) ** 2
        distance = sum((y[:, d, None] - x[:, d]) ** 2 for d in range(dimensions))
        return distance / (-2 * variance) - dimensions / 2 * np.log(2 * np.pi * variance)

    def log_likelihood_gradients(self, y: ArrayLike, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """dl/dx = (y - x) / sigma^2 and dl/dy = -dl/dx, each of shape (N, M, D)."""
        y, x = check.received_and_sent(y, x)
        dl_dx = (y[:, None] - x) / self._sigma(x.shape[1]) ** 2
        return dl_dx, -dl_dx

    def moments(self, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Mean and variance of each coordinate of y, given x; each of shape (M, D)."""
        x = check.coordinates("x", x)
        return x, np.full_like(x, self._sigma(x.shape[1]) ** 2)

    def moment_gradients(self, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The derivatives of `moments`, each in its own coordinate of x."""
        x = check.coordinates("x", x)
        return np.ones_like(x), np.zeros_like(x)

    def output_window(self, x: ArrayLike) -> tuple[FloatArray, FloatArray, float]:
        """Bounds on y for each point, and the width of the density."""
        x = check.coordinates("x", x)
        sigma = self._sigma(x.shape[1])
        return x - WINDOW * sigma, x + WINDOW * sigma, sigma


@dataclass(frozen=True)
class Fiber(InputDependent):
    """A fibre at its best launch power (Sillekens et al., doi:10.1109/JLT.2022.3197366): AWGN with

        SNR = SNR_G (1 + eta_ratio Phi)^(-1/3),    Phi = m_4 / m_2^2 - 2,    m_k = sum p |c|^k,

    for complex points of average power 1. snr_db is SNR_G, which a Gaussian input would get.
    follows: whether an estimator takes Phi from "p", like a model inside the autodiff graph, or
    from the composition of the "batch", like a real fibre. Exact rates take it from p.

    >>> round(Fiber(10, 0.875).given(Constellation([1j, -1j]), None).snr_db, 4)  # Phi = -1
    13.0103
    """

    snr_db: float
    eta_ratio: float = 0.4
    follows: str = "p"
    constraint: ClassVar[str] = "average"

    def __post_init__(self) -> None:
        object.__setattr__(self, "snr_db", AWGN(self.snr_db).snr_db)
        object.__setattr__(self, "eta_ratio", check.real("eta_ratio", self.eta_ratio))
        check.choice("follows", self.follows, ("p", "batch"))
        if not 0 <= self.eta_ratio < 1:
            raise ValueError(
                f"eta_ratio is {self.eta_ratio:g}; pass a number from 0 to below 1, since Phi can "
                "be -1 and the noise must stay positive"
            )

    def _noise_model(self, points: FloatArray) -> None:
        """There is none until `given` has settled the SNR."""
        if points.shape[1] != 2:
            kind = kind_of_points(points.shape[1])
            raise ValueError(f"the fibre takes complex points, not {kind} ones; try qam(64)")

    def _power_and_kurtosis(self, constellation: Constellation, p: Any) -> tuple[float, float]:
        """m_2, and m_4 / m_2^2, which is Phi + 2."""
        require_constellation(constellation)
        self._noise_model(coordinates(constellation))
        p, energy = check.distribution(p, len(constellation)), energies(constellation)
        m_2 = float(p @ energy)
        if m_2 <= energy.max() / check.MAX_MAGNITUDE:
            raise ValueError("points have no power under p; use a point away from 0")
        return m_2, float(p @ (energy / m_2) ** 2)

    def _interference(self, kurtosis: float) -> float:
        """1 + eta_ratio Phi, as a sum of two parts that are never negative."""
        return 1 - self.eta_ratio + self.eta_ratio * (kurtosis - 1)

    def given(self, constellation: Constellation, p: ArrayLike | None) -> AWGN:
        """The channel that this input meets."""
        _, kurtosis = self._power_and_kurtosis(constellation, p)
        snr_db = self.snr_db - 10 / 3 * float(np.log10(self._interference(kurtosis)))
        return AWGN._of_any_snr(snr_db)

    def noise_gradients(
        self, constellation: Constellation, p: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Of ln sigma = ln(1 + eta_ratio Phi) / 6 + const: in p, (M,), and in c, (M, 2)."""
        m_2, kurtosis = self._power_and_kurtosis(constellation, p)
        c, power = coordinates(constellation), energies(constellation) / m_2
        dphi_dp = power**2 - 2 * kurtosis * power
        dphi_dc = 4 * (p * (power - kurtosis))[:, None] * c / m_2
        dlog_sigma_dphi = self.eta_ratio / (6 * self._interference(kurtosis))
        return dlog_sigma_dphi * dphi_dp, dlog_sigma_dphi * dphi_dc


@dataclass(frozen=True)
class IMDD:
    """y = (x + sigma1 z_0)^2 + sigma2 z_1, for real x that is sent unscaled.

    >>> mean, variance = IMDD(0.5, 1.0).moments([2.0])
    >>> mean.item(), variance.item()
    (4.25, 5.125)
    """

    sigma1: float
    sigma2: float
    constraint: ClassVar[str] = "none"
    noise_columns: ClassVar[int] = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma1", check.real("sigma1", self.sigma1, 0, 1e50))
        object.__setattr__(self, "sigma2", check.real("sigma2", self.sigma2, 0, 1e100))
        self._check_points([0.0])

    def _noise_model(self, points: FloatArray) -> SquareLaw:
        self._check_points(points)
        return SquareLaw(self.sigma1, self.sigma2)

    def _check_points(self, x: ArrayLike) -> FloatArray:
        """x as (M, 1), if it is real and a grid of 1e5 steps of sigma2 spans its outputs."""
        x = check.coordinates("x", x)
        if x.shape[1] != 1:
            kind = kind_of_points(x.shape[1])
            raise ValueError(f"IM/DD takes real points, not {kind} ones; try intensity_pam(8)")
        least = max(1e-5 * (np.abs(x).max(initial=0) + WINDOW * self.sigma1) ** 2, 1e-100)
        if self.sigma2 < least:
            raise ValueError(
                f"sigma2 is {self.sigma2:g}, too small to resolve beside the range of the "
                f"outputs; pass at least {1.01 * least:.3g}"
            )
        return x

    def transmit(self, x: ArrayLike, noise: ArrayLike) -> FloatArray:
        """y, shape (N, 1), for one sent point and two standard normal variables a sample."""
        x = self._check_points(x)
        z = _noise(noise, (len(x), 2))
        return (x + self.sigma1 * z[:, :1]) ** 2 + self.sigma2 * z[:, 1:]

    def transmit_jacobian(self, x: ArrayLike, noise: ArrayLike) -> FloatArray:
        """dy/dx = 2 (x + sigma1 z_0), shape (N, 1, 1)."""
        x = self._check_points(x)
        return 2 * (x + self.sigma1 * _noise(noise, (len(x), 2))[:, :1])[:, :, None]

    def log_likelihood(self, y: ArrayLike, x: ArrayLike) -> FloatArray:
        """l_nm = ln of the integral of N(u; x_m, sigma1^2) N(y_n; u^2, sigma2^2) du; (N, M)."""
        return self._integrals(y, x)[0]

    def log_likelihood_gradients(self, y: ArrayLike, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """dl/dx = E[2 u (y - u^2)] / sigma2^2 and dl/dy = -E[y - u^2] / sigma2^2; (N, M, 1).

        The expectations are over u, given x and y.
        """
        _, dl_dx, dl_dy = self._integrals(y, x)
        return dl_dx[..., None], dl_dy[..., None]

    def _integrals(self, y: ArrayLike, x: ArrayLike) -> FloatArray:
        y, x = check.received_and_sent(y, self._check_points(x))
        result = np.empty((3, len(y), len(x)))
        for rows in blocks(len(y), NODES * len(x)):
            result[:, rows] = field_integral(y[rows], np.abs(x.T), self.sigma1, self.sigma2)
        result[1] *= np.sign(x.T)  # the density is even in x
        return result

    def moments(self, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Mean and variance of y, given x; each of shape (M, 1)."""
        x, v = self._check_points(x), self.sigma1**2
        return x**2 + v, 4 * x**2 * v + 2 * v**2 + self.sigma2**2

    def moment_gradients(self, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The derivatives of `moments` in x."""
        x = self._check_points(x)
        return 2 * x, 8 * x * self.sigma1**2

    def output_window(self, x: ArrayLike) -> tuple[FloatArray, FloatArray, float]:
        """Bounds on y for each point, and the width of the density's edge at y = 0."""
        x = np.abs(self._check_points(x))
        field, thermal = WINDOW * self.sigma1, WINDOW * self.sigma2
        return np.maximum(x - field, 0) ** 2 - thermal, (x + field) ** 2 + thermal, self.sigma2

    def characteristic_function(self, t: ArrayLike, x: ArrayLike) -> NDArray[Any]:
        """E[exp(j t y)] given x, shape (T, M). The paper prints it with a stray 1 / sigma1^2."""
        t, x = check.reals("t", t).reshape(-1, 1), self._check_points(x).T
        a = 1 - 2j * self.sigma1**2 * t
        return np.exp(1j * x**2 * t / a - (self.sigma2 * t) ** 2 / 2) / np.sqrt(a)

    def fourier_density(self, y: ArrayLike, x: ArrayLike) -> FloatArray:
        """The paper's route to the density, shape (N, M): invert the characteristic function.

        Its error is absolute, some 1e-15 of the peak, so in the tails it is noise of either sign.
        Beyond the output window, which is one period of the sum, it is 0.
        """
        y, x = check.received_and_sent(y, self._check_points(x))
        lows, highs, _ = self.output_window(x)
        low, high = lows.min(), highs.max()
        step = 2 * np.pi / (high - low)
        t = np.arange(step / 2, WINDOW / self.sigma2 + step, step)
        phi = self.characteristic_function(t, x)
        density = np.empty((len(y), len(x)))
        for rows in blocks(len(y), len(t)):
            density[rows] = (np.exp(-1j * y[rows] * t) @ phi).real * step / np.pi
        return np.where((low <= y) & (y <= high), density, 0.0)


def _noise(noise: ArrayLike, shape: tuple[int, ...]) -> FloatArray:
    z = check.coordinates("noise", noise)
    if z.shape != shape:
        raise ValueError(f"noise has shape {z.shape}; pass one row a sample, shape {shape}")
    return z


NOISE_OF.update({AWGN: AWGN._noise_model, Fiber: Fiber._noise_model, IMDD: IMDD._noise_model})
same_as_in_package(__name__)
