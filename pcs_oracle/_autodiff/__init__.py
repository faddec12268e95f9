"""All that speaks to an autodiff framework: the values of a step, and vector-Jacobian products.

A framework's file is imported only once the caller has handed over something of that framework.
"""

import sys
from typing import Any

from pcs_oracle._autodiff.graph import Graph


def graph_of(loss: Any, parameters: Any, tape: Any, tensors: dict[str, Any]) -> Graph:
    """Return the graph of a step, in the framework that its arguments come from."""
    tensors = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    if tape is not None:
        from pcs_oracle._autodiff.tensorflow_graph import TensorFlowGraph

        return TensorFlowGraph(loss, parameters, tape, tensors)

    if "torch" in sys.modules and sys.modules["torch"].is_tensor(loss):
        from pcs_oracle._autodiff.torch_graph import TorchGraph

        return TorchGraph(loss, parameters, tensors)

    if "jax" in sys.modules and callable(loss):
        from pcs_oracle._autodiff.jax_graph import JaxGraph

        if tensors:
            raise ValueError(
                f"{next(iter(tensors))} is given beside a function; in JAX, the step returns it in "
                "its dict. In PyTorch, pass the loss itself"
            )
        return JaxGraph(loss, parameters)

    raise ValueError(
        f"loss is a {type(loss).__name__}; in PyTorch, pass the tensor and not its item(). In "
        "TensorFlow, pass tape too. In JAX, pass the function that the loop differentiates"
    )
