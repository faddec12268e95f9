"""All that speaks to PyTorch. It takes the library from the process that hands it tensors."""

import gc
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array

# How the names of some of the graph's nodes begin.
_SHAPING = ("View", "Reshape", "Squeeze", "Unsqueeze", "Permute", "Transpose", "ToCopy", "Clone")
_SCALING = ("MulBackward", "NegBackward")
_SQUASHING = ("Sigmoid", "Softmax")
_DRAWING = ("Softmax", "LogSoftmax", "ExpBackward")
_LINEAR = ("Addmm", "Mm", "Linear", "Convolution", "NativeBatchNorm")


class Backward(NamedTuple):
    """The loss's gradient in the demapper's output, and in the parameters.

    rest: the part of the latter that does not pass through that output, nor through the indices.
    reaches_x: whether any passes through that output to x.
    """

    in_output: Array
    total: Array
    rest: Array
    reaches_x: bool


class Graph:
    """A loss, its parameters and some named tensors. A gradient in the parameters is one vector."""

    def __init__(self, loss: Any, parameters: Any, **tensors: Any) -> None:
        self.torch: Any = sys.modules.get("torch")
        if self.torch is None or not self.torch.is_tensor(loss):
            raise ValueError(
                f"loss is a {type(loss).__name__}; pass the PyTorch tensor, and not its item(). "
                "For other frameworks, use check_step"
            )
        if not loss.requires_grad:
            raise ValueError(
                "loss has no graph; compute it outside no_grad(), and pass it without detach()"
            )
        if loss.is_complex():
            raise ValueError("loss is complex; pass the real tensor that the loop differentiates")
        self.loss, self.tensors = loss, tensors
        unique = {id(it): it for it in self._flattened(parameters)}
        self.parameters = [it for it in unique.values() if it.requires_grad]
        self._at_zero: dict[str, Array] = {}

    def _flattened(self, parameters: Any) -> Iterator[Any]:
        if self.torch.is_tensor(parameters):
            yield parameters
        elif hasattr(parameters, "param_groups"):
            yield from self._flattened([group["params"] for group in parameters.param_groups])
        elif isinstance(parameters, self.torch.nn.Module):
            yield from parameters.parameters()
        elif isinstance(parameters, Iterable) and not isinstance(parameters, str | Mapping):
            for each in parameters:
                yield from self._flattened(each)
        else:
            raise ValueError(
                f"parameters holds {parameters!r:.40}; pass the optimiser, a module, or a list of "
                "the tensors that are trained"
            )

    def values(self, tensor: Any) -> Any:
        """As a dense array on the host, in float32 at least. What is no tensor stays as it is."""
        if not self.torch.is_tensor(tensor):
            return tensor
        tensor = tensor.detach().to_dense()
        if tensor.is_floating_point() and tensor.element_size() < 4:
            tensor = tensor.float()
        return tensor.numpy(force=True)

    def is_attached(self, name: str) -> bool:
        return bool(getattr(self.tensors[name], "requires_grad", False))

    @contextmanager
    def leaving_no_trace(self) -> Iterator[None]:
        """A backward pass adds to the .grad of each tensor that retains it, so those are put back.

        The graph does not list them, and the caller need not have passed them.
        """
        kind = type(self.loss)
        objects = gc.get_referrers(kind)  # twice as quick, if this Python lists instances there
        if not any(it is self.loss for it in objects):
            objects = gc.get_objects()
        retained = [it for it in objects if type(it) is kind and it.retains_grad]
        before = [it.grad for it in retained]
        try:
            for tensor in retained:
                tensor.grad = None
            with self.torch.random.fork_rng(devices=[]), self.torch.autocast("cpu", enabled=False):
                yield
        finally:
            for tensor, grad in zip(retained, before, strict=True):
                tensor.grad = grad

    def backward(self, *, use_grad: bool) -> Backward:
        """With use_grad, what the parameters' .grad holds beyond the graph's joins the rest."""
        output, ones = self.tensors["demapped"], self.torch.ones_like(self.loss)
        x = self._x_and_its_base()
        inputs = [*self.parameters, *x, *([output] if self.is_attached("demapped") else [])]
        whole = self._gradients(self.loss, ones, inputs) if inputs else []
        if not self.is_attached("demapped") or whole[-1] is None:
            raise ValueError(
                "the loss does not come from demapped; pass the very tensor that it was computed "
                "from, and no copy or later reshape. If the step is compiled as a whole, check one "
                "step without torch.compile. If nothing before demapped is trained, call "
                "demapped.requires_grad_() before the loss"
            )
        count = len(self.parameters)
        if all(it is None for it in whole[:count]):
            raise ValueError(
                "the loss uses none of parameters; pass this loop's optimiser, or the tensors that "
                "it trains"
            )
        with ExitStack() as hooks:
            for name in filter(self.is_attached, ("demapped", "indices")):
                hooks.enter_context(self.tensors[name].register_hook(self.torch.zeros_like))
            rest = self._gradients(self.loss, ones, inputs)
        reaches_x = any(
            whole[k] is not None and not self.torch.equal(whole[k], rest[k])
            for k in range(count, count + len(x))
        )
        total = self._vector(whole[:count])
        by_hand = self._vector(self._stored_gradients()) - total if use_grad else 0.0
        in_output = self.values(whole[-1])
        return Backward(in_output, total + by_hand, self._vector(rest[:count]) + by_hand, reaches_x)

    def _x_and_its_base(self) -> list[Any]:
        """A view that was made for the call is not in the graph, but what it shows is."""
        x = self.tensors["x"]
        return [it for it in (x, getattr(x, "_base", None)) if getattr(it, "requires_grad", False)]

    def _stored_gradients(self) -> list[Any]:
        if all(it.grad is None for it in self.parameters):
            raise ValueError(
                "use_grad is set, but no parameter has a .grad; call check_loss after "
                "backward(retain_graph=True), and before zero_grad()"
            )
        return [it.grad for it in self.parameters]

    def vjp(self, name: str, v: Array) -> Array:
        """VJP(tensor: v). A hook that adds a term fires in each pass, so that at 0 is taken off."""
        if not self.is_attached(name):
            return self._vector([None] * len(self.parameters))
        tensor = self.tensors[name]

        def product(v: Array) -> Array:
            weights = self.torch.as_tensor(v).reshape(tensor.shape).to(tensor.device, tensor.dtype)
            return self._vector(self._gradients(tensor, weights, self.parameters))

        if name not in self._at_zero:
            self._at_zero[name] = product(0 * v)
        added = self._at_zero[name]
        gain = 256 * np.abs(added).max() / (np.abs(v).max() or 1)  # so that its rounding is small
        gain = 2.0 ** np.ceil(np.log2(max(gain, 1)))
        return (product(gain * v) - added) / gain

    def _gradients(self, output: Any, weights: Any, inputs: list[Any]) -> Any:
        try:
            return self.torch.autograd.grad(
                output, inputs, weights, retain_graph=True, allow_unused=True
            )
        except RuntimeError as error:
            raise ValueError(
                "the graph of loss cannot be run backward; call check_loss before backward(), or "
                "after backward(retain_graph=True), and before optimizer.step(). It must bear "
                "several passes, so check without torch.compile and without reentrant checkpoints. "
                f"PyTorch says: {str(error).split('. ')[0]}"
            ) from error

    def _vector(self, gradients: Iterable[Any]) -> Array:
        parts = []
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            if gradient is None:
                parts.append(np.zeros(parameter.numel() * (1 + parameter.is_complex())))
            else:
                values = self.values(gradient).ravel()
                parts += [values.real, values.imag] if parameter.is_complex() else [values]
        vector = np.concatenate(parts, dtype=float)
        if not np.isfinite(vector).all():
            raise ValueError(
                "the gradient of loss holds NaN or an infinity; find its source with "
                "torch.autograd.detect_anomaly(), or lower the scale of the loss"
            )
        return vector

    def soft_draws(self, samples: int, p: Array) -> list[Any]:
        """The nodes of each softmax that draws for x. p is the first sample's.

        Such a softmax has a row for each sample, and neither makes p nor repeats it.
        """

        def draws(node: Any) -> bool:
            if not node.name().startswith(_DRAWING):
                return False
            if (rows := node._saved_result).numel() != samples * len(p):
                return False
            first = self.values(rows.reshape(samples, -1)[0])
            first = np.exp(first) if node.name().startswith("Log") else first
            return not np.allclose(first * p.sum(), p * first.sum(), rtol=0.03, atol=0)

        of_p = _nodes_behind([self.tensors["p"]] if self.is_attached("p") else [])
        return list(filter(draws, _nodes_behind(self._x_and_its_base()) - of_p))

    @contextmanager
    def without_draws(self, nodes: list[Any]) -> Iterator[None]:
        """No gradient passes through these nodes, nor through the indices."""

        def zeros(gradients: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(it if it is None else self.torch.zeros_like(it) for it in gradients)

        with ExitStack() as hooks:
            for node in nodes:
                hooks.enter_context(node.register_prehook(zeros))
            if self.is_attached("indices"):
                hooks.enter_context(self.tensors["indices"].register_hook(self.torch.zeros_like))
            yield

    def precision(self) -> str:
        """The coarsest that any operation has. Autocast leaves no mark on the tensors at hand."""
        tensors = [self.loss, *filter(self.torch.is_tensor, self.tensors.values())]
        types = {it.dtype for it in tensors if it is not self.tensors["indices"]}
        for node in _nodes_behind(tensors):
            types |= {it.dtype for it in getattr(node, "_input_metadata", ())}
        names = " ".join(map(str, types))
        if "float16" in names:
            return "half precision"
        if "float32" not in names and "complex64" not in names:
            return "float64"
        in_tf32 = self.loss.is_cuda and self.torch.backends.cuda.matmul.allow_tf32
        return "half precision" if in_tf32 else "float32"

    def is_squashed(self) -> bool | None:
        """Whether a softmax or a sigmoid made the demapper's output; None if that does not show."""
        node = self.tensors["demapped"].grad_fn
        while node is not None and node.name().startswith(_SHAPING + _SCALING):
            node = node.next_functions[0][0]
        if node is None or not node.name().startswith(_SQUASHING + _LINEAR):
            return None
        return bool(node.name().startswith(_SQUASHING))


def _nodes_behind(tensors: list[Any]) -> set[Any]:
    waiting, seen = [it.grad_fn for it in tensors], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return seen
