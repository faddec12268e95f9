"""The graph of a PyTorch loss."""

import gc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from pcs_core import validation as check
from pcs_core.arrays import Array
from pcs_oracle._autodiff.graph import Gradients, Graph, as_real


class TorchGraph(Graph):
    cure_for_demapped = (
        "If the step is compiled as a whole, check one step without torch.compile. If nothing "
        "before demapped is trained, call demapped.requires_grad_() before the loss"
    )

    def __init__(self, loss: Any, parameters: Any, tensors: dict[str, Any]) -> None:
        if not loss.requires_grad:
            raise ValueError(
                "loss has no graph; compute it outside no_grad(), and pass it without detach()"
            )
        nodes = _nodes_behind(loss)
        if any("DDPSink" in node.name() for node in nodes):
            raise ValueError(
                "loss runs through DistributedDataParallel, whose synchronisation a further "
                "backward pass would disturb; check a step on model.module"
            )
        tensors = {"loss": loss, **tensors}
        self.values = {name: _checked_values(name, it) for name, it in tensors.items()}
        self.attached = {
            name: it for name, it in tensors.items() if torch.is_tensor(it) and it.requires_grad
        }
        self.origin_of_x = _origin(self.attached["x"], nodes) if "x" in self.attached else None

        pairs = list(_with_directions(parameters))
        self.trained = list({id(it): it for it, _ in pairs if it.requires_grad}.values())
        self.parameters = [_values(it) for it in self.trained]
        directions = {direction for _, direction in pairs}
        self.direction = directions.pop() if len(directions) == 1 else None

    def vjp(
        self, cotangents: dict[str, Array], tensors: Sequence[str], *, in_parameters: bool
    ) -> Gradients:
        outputs = [(self.attached[it], v) for it, v in cotangents.items() if it in self.attached]
        names = [name for name in tensors if name in self.attached]
        inputs = [self.attached[name] for name in names]
        found = _gradients(outputs, [*inputs, *(self.trained if in_parameters else [])])

        in_tensors = dict.fromkeys(tensors) | dict(zip(names, found, strict=False))
        if "x" in names and self.origin_of_x is not None:
            in_tensors["x"] = self._in_view_of_x(outputs)
        return Gradients(found[len(names) :], in_tensors)

    def _in_view_of_x(self, outputs: list[tuple[Any, Array]]) -> Array | None:
        """Return the gradient in an x that is a view, a slice or a copy of a tensor of the graph.

        A product with the numbers 1, 2, ... of x's entries tells where each lies in that tensor.
        """
        x = self.values["x"]
        numbers = np.arange(1, as_real(x).size + 1, dtype=x.real.dtype)
        (places,) = _gradients([(self.attached["x"], numbers.view(x.dtype))], [self.origin_of_x])
        (gradient,) = _gradients(outputs, [self.origin_of_x])
        if places is None or gradient is None:
            return None
        order = np.argsort(as_real(places), axis=None)[-len(numbers) :]
        if not np.array_equal(as_real(places).ravel()[order], numbers):
            return None
        return as_real(gradient).ravel()[order].astype(numbers.dtype).view(x.dtype).reshape(x.shape)

    def stored_gradients(self) -> list[Array | None]:
        if all(it.grad is None for it in self.trained):
            raise ValueError(
                "use_grad is set, but no parameter has a .grad; call check_loss after "
                "backward(retain_graph=True), and before zero_grad()"
            )
        return [None if it.grad is None else _values(it.grad) for it in self.trained]

    @contextmanager
    def leaving_no_trace(self) -> Iterator[None]:
        """A backward pass adds to the .grad of each tensor that retains it, so those are put back.

        The graph does not list such tensors, and the caller need not have passed them.
        """
        loss = self.attached["loss"]
        tensor_type = type(loss)
        objects = gc.get_referrers(tensor_type)  # twice as quick, if this Python lists instances
        if not any(it is loss for it in objects):
            objects = gc.get_objects()
        retained = [it for it in objects if type(it) is tensor_type and it.retains_grad]
        before = [it.grad for it in retained]
        try:
            for tensor in retained:
                tensor.grad = None
            with torch.random.fork_rng(devices=[]), torch.autocast(loss.device.type, enabled=False):
                yield
        finally:
            for tensor, grad in zip(retained, before, strict=True):
                tensor.grad = grad


def _with_directions(parameters: Any) -> Iterator[tuple[Any, int | None]]:
    """Yield each tensor, with the direction of its optimiser if it came in one."""
    if torch.is_tensor(parameters):
        yield parameters, None
    elif hasattr(parameters, "param_groups"):
        for group in parameters.param_groups:
            yield from ((it, -1 if group.get("maximize") else 1) for it in group["params"])
    elif isinstance(parameters, torch.nn.Module):
        yield from _with_directions(parameters.parameters())
    elif isinstance(parameters, Iterable) and not isinstance(parameters, str | Mapping):
        for each in parameters:
            yield from _with_directions(each)
    else:
        raise ValueError(
            f"parameters holds {parameters!r:.40}; pass the optimiser, a module, or a list of the "
            "tensors that are trained"
        )


def _gradients(outputs: list[tuple[Any, Array]], inputs: list[Any]) -> list[Array | None]:
    """Differentiate the sum of v . tensor over these pairs, and keep the graph."""
    if not outputs or not inputs:
        return [None] * len(inputs)
    tensors = [tensor for tensor, _ in outputs]
    weights = [torch.as_tensor(v).to(it.device, it.dtype).reshape(it.shape) for it, v in outputs]
    try:
        found = torch.autograd.grad(tensors, inputs, weights, retain_graph=True, allow_unused=True)
    except RuntimeError as error:
        raise ValueError(
            "the graph of loss cannot be run backward; call check_loss before backward(), or "
            "after backward(retain_graph=True), and before optimizer.step(). It must bear "
            "several passes, so check without torch.compile and without reentrant checkpoints. "
            f"PyTorch says: {str(error).split('. ')[0]}"
        ) from error
    return [None if it is None else _values(it) for it in found]


def _values(tensor: Any) -> Array:
    """Return a dense array on the host, in float32 at least."""
    tensor = tensor.detach().to_dense()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)


def _checked_values(name: str, value: Any) -> Array:
    return check.numbers(name, _values(value) if torch.is_tensor(value) else value, infinite=True)


def _nodes_behind(tensor: Any) -> set[Any]:
    """Return the nodes of the graph that the tensor was computed by."""
    waiting, seen = [tensor.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return seen


def _origin(tensor: Any, nodes: set[Any]) -> Any:
    """Return the edge at which a tensor that was made for the call leaves these nodes, or None."""
    node, edge = tensor.grad_fn, None
    while node is not None and node not in nodes:
        if len(node.next_functions) != 1:
            return None
        node, output_number = node.next_functions[0]
        edge = torch.autograd.graph.GradientEdge(node, output_number)
    return edge
