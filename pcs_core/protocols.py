"""What a user's own demapper or channel must offer. Subclassing is optional.

All arrays are real float64, with D = 1 to 4 coordinates on the last axis.
"""

from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from pcs_core.arrays import FloatArray
from pcs_core.constellation import Constellation


class Demapper(Protocol):
    """A receiver's model l_nm of ln W(y_n | x_m). Its posterior is proportional to p_m exp(l_nm).

    Every channel is a demapper too: the one matched to it. Optional attributes:

    uses_prior = True: if False, the posterior is proportional to exp(l_nm) alone.
    max_log = False: if True, an LLR compares the largest term of each bit value, not their sums.
    log_likelihood_gradients(y, x): dl_nm/dx_m and dl_nm/dy_n, each of shape (N, M, D). A gradient
        needs it under the average constraint, and so does the points' gradient.
    """

    def log_likelihood(self, y: FloatArray, x: FloatArray) -> FloatArray:
        """l, shape (N, M), finite, for received y (N, D) and sent points x (M, D)."""


class Channel(Demapper, Protocol):
    """A memoryless channel driven by standard normal noise; `log_likelihood` is its true density.

    Optional attributes:

    noise_columns = D: the normal variables that a sample takes.
    transmit_jacobian(x, noise): dy_nd/dx_ne at fixed noise, shape (N, D, D). It is needed where
        the gradients of l are.
    """

    @property
    def constraint(self) -> str:
        """How the points are scaled before they are sent: "average", "peak" or "none"."""

    def transmit(self, x: FloatArray, noise: FloatArray) -> FloatArray:
        """y, shape (N, D), for one sent point and one row of noise a sample."""

    def output_window(self, x: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Where quadrature must look: (low, high, width).

        low and high, each (M, D), bound all but about 1e-16 of each point's outputs. width is
        the standard deviation of the narrowest feature of the density.
        """


class InputDependent:
    """A channel whose Gaussian noise depends on the input. `Link.given` settles it for one p.

    It is no ABC, since `isinstance` would then slow every call.
    """

    follows: str

    def given(self, constellation: Constellation, p: FloatArray) -> Channel:
        """The memoryless channel for this input."""
        raise NotImplementedError

    def noise_gradients(
        self, constellation: Constellation, p: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The derivatives of its ln sigma in p and in the points."""
        raise NotImplementedError

    def _unsettled(self, *_: object) -> NoReturn:
        raise ValueError(
            f"the noise of {self} depends on p; use its given(constellation, p), and in a demapper "
            "only the fibre that is the channel"
        )

    transmit = transmit_jacobian = output_window = moments = moment_gradients = _unsettled
    log_likelihood = log_likelihood_gradients = _unsettled


def memoryless(
    channel: Any, constellation: Constellation, p: FloatArray, q: FloatArray | None = None
) -> Any:
    """The channel that this input meets. q is the composition of the batch, if there is one."""
    if not isinstance(channel, InputDependent):
        return channel
    return channel.given(constellation, q if q is not None and channel.follows == "batch" else p)


class NoiseGradients(NamedTuple):
    """The derivatives of a channel's ln sigma."""

    in_p: FloatArray  # (M,)
    in_points: FloatArray  # (M, D)


def log_sigma_gradients(
    channel: Any, constellation: Constellation, p: FloatArray, q: FloatArray | None = None
) -> NoiseGradients | None:
    """Of that channel; None if its noise does not depend on the input."""
    if not isinstance(channel, InputDependent):
        return None
    if q is not None and channel.follows == "batch":  # weights cannot change what was sent
        return NoiseGradients(np.zeros(len(p)), channel.noise_gradients(constellation, q)[1])
    return NoiseGradients(*channel.noise_gradients(constellation, p))
