"""What `check_loss` asks of a framework."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import Array


class Gradients(NamedTuple):
    """The gradient in each parameter, and in some named tensors. It is None where no path leads."""

    parameters: list[Array | None]
    tensors: dict[str, Array | None]


class Graph(ABC):
    """The live graph of one step. A complex gradient is d/d(real) + j d/d(imaginary).

    values: "loss", and those of "indices", "demapped", "x", "p" and "y" that the caller gave.
    parameters: the values of the trained tensors.
    direction: 1 if the loss is known to be minimised, -1 if maximised, and otherwise None.
    """

    values: dict[str, Array]
    parameters: list[Array]
    direction: int | None = None

    # What to do in this framework if the loss has no gradient in demapped.
    cure_for_demapped: str

    @abstractmethod
    def vjp(
        self, cotangents: dict[str, Array], tensors: Sequence[str], *, in_parameters: bool
    ) -> Gradients:
        """Differentiate the sum of cotangent . tensor in these tensors, and in the parameters."""

    def stored_gradients(self) -> list[Array | None]:
        """Return the gradients that the optimiser will see, with all that was added by hand."""
        raise ValueError(
            "use_grad is set, but only PyTorch stores gradients; put the term that you add into "
            "the loss, as the sum of p times the detached term"
        )

    def leaving_no_trace(self) -> AbstractContextManager[None]:
        """Return a context that undoes what backward passes change in the caller's state."""
        return nullcontext()


def as_real(array: Array) -> Array:
    """Return the array with each complex entry as two real ones, side by side in the last axis."""
    if not np.iscomplexobj(array):
        return array
    return np.ascontiguousarray(array).view(array.real.dtype)
