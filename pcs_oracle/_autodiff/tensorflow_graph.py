"""The graph of a TensorFlow loss, as a persistent tape has recorded it."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from pcs_core import validation as check
from pcs_core.arrays import Array
from pcs_oracle._autodiff.graph import Gradients, Graph


class TensorFlowGraph(Graph):
    cure_for_demapped = (
        "A Keras loss skips a last softmax or sigmoid, so pass the logits. Make demapped and the "
        "loss on the tape, and not inside one tf.function. If nothing before demapped is "
        "trained, call tape.watch(demapped) before the loss"
    )

    def __init__(self, loss: Any, variables: Any, tape: Any, tensors: dict[str, Any]) -> None:
        if not isinstance(tape, tf.GradientTape):
            raise ValueError(f"tape is {tape!r:.40}; pass the step's tf.GradientTape")
        if not tf.is_tensor(loss):
            raise ValueError(f"loss is a {type(loss).__name__}; pass the tensor on the tape")
        self.tape = tape
        tensors = {name: _unwrapped(it) for name, it in {"loss": loss, **tensors}.items()}
        self.values = {name: check.numbers(name, it, infinite=True) for name, it in tensors.items()}
        self.attached = {name: it for name, it in tensors.items() if _is_differentiable(it)}

        self.trained = list({id(it): it for it in _variables(variables)}.values())
        self.parameters = [check.as_array(it) for it in self.trained]

    def vjp(
        self, cotangents: dict[str, Array], tensors: Sequence[str], *, in_parameters: bool
    ) -> Gradients:
        outputs = [(self.attached[it], v) for it, v in cotangents.items() if it in self.attached]
        names = [name for name in tensors if name in self.attached]
        inputs = [self.attached[name] for name in names]
        found = self._gradients(outputs, [*inputs, *(self.trained if in_parameters else [])])
        in_tensors = dict.fromkeys(tensors) | dict(zip(names, found, strict=False))
        return Gradients(found[len(names) :], in_tensors)

    def _gradients(self, outputs: list[tuple[Any, Array]], inputs: list[Any]) -> list[Array | None]:
        """Differentiate the sum of v . tensor over these pairs."""
        if not outputs or not inputs:
            return [None] * len(inputs)
        tensors = [tensor for tensor, _ in outputs]
        weights = [tf.cast(tf.constant(v), tensor.dtype) for tensor, v in outputs]
        try:
            found = self.tape.gradient(tensors, inputs, output_gradients=weights)
        except RuntimeError as error:
            raise ValueError(
                "tape cannot be run backward several times; record the step with "
                f"tf.GradientTape(persistent=True). TensorFlow says: {error}"
            ) from error
        # The gradient of a table that was looked up is an IndexedSlices, which this makes dense.
        return [None if it is None else check.as_array(tf.convert_to_tensor(it)) for it in found]


def _variables(given: Any) -> list[Any]:
    """Return the tensors that are trained, from any nest of variables and models."""
    found = []
    for each in tf.nest.flatten(given):
        if hasattr(each, "trainable_variables"):
            found += _variables(list(each.trainable_variables))
        elif _is_differentiable(_unwrapped(each)):
            found.append(_unwrapped(each))
        else:
            raise ValueError(
                f"parameters holds {each!r:.40}; pass a model, or a list of the variables that "
                "are trained"
            )
    return found


def _unwrapped(value: Any) -> Any:
    """Return the tf.Variable that a variable of Keras 3 wraps, and any other value as it is."""
    inner = getattr(value, "value", None)
    return inner if tf.is_tensor(inner) else value


def _is_differentiable(value: Any) -> bool:
    return bool(tf.is_tensor(value) and (value.dtype.is_floating or value.dtype.is_complex))
