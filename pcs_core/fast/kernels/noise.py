"""The kernel that draws the noise."""

import numpy as np

from pcs_core.arrays import FloatArray
from pcs_core.fast.kernels.jit import kernel


@kernel
def fill_with_noise(rng: np.random.Generator, out: FloatArray) -> None:
    """The same numbers as NumPy's standard_normal draws, in less than half the time."""
    for n in range(len(out)):
        out[n] = rng.standard_normal()
