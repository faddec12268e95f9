"""The graph of a JAX step.

JAX keeps no gradient in an intermediate array. So the step is traced once, and its program is run
with an array of zeros added where each named array is made. The gradient in those zeros is the
gradient in that array.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from pcs_core import validation as check
from pcs_core.arrays import Array
from pcs_oracle._autodiff.graph import Gradients, Graph

NAMES = ("indices", "demapped", "x", "p", "y")
CALLS = ("jit", "pjit", "remat2", "checkpoint")  # the primitives of jax.jit and jax.checkpoint


class JaxGraph(Graph):
    cure_for_demapped = (
        "If it is made inside jax.lax.scan or cond, check the body of that as a step"
    )

    def __init__(self, step: Callable[[Any], Any], parameters: Any) -> None:
        leaves, structure = jax.tree.flatten(parameters)
        self.leaves = [jnp.asarray(check.numbers("parameters", it), _dtype(it)) for it in leaves]
        try:
            nested, shapes = jax.make_jaxpr(
                lambda *leaves: _named_arrays(step(jax.tree.unflatten(structure, leaves))),
                return_shape=True,
            )(*self.leaves)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                "the step cannot be traced, as jax.jit would trace it; compute what needs concrete "
                f"numbers outside it. JAX says: {str(error).splitlines()[0]}"
            ) from error

        # Traced through `_run`, the program has no calls left that could hide a named array.
        self.program = jax.make_jaxpr(lambda *it: _run(nested.jaxpr, nested.consts, it, {}))(
            *self.leaves
        )
        self.variables = dict(zip(sorted(shapes), self.program.jaxpr.outvars, strict=True))
        self.program = _with_draws_fixed(self.program, self.leaves)
        self.arrays = self._arrays(self.leaves, {})
        self.values = {
            name: check.numbers(name, it, infinite=True) for name, it in self.arrays.items()
        }
        self.parameters = [check.as_array(it) for it in self.leaves]
        self.pullbacks: dict[Any, Callable[..., Any]] = {}

    def _arrays(self, leaves: list[Any], zeros: dict[str, Any]) -> dict[str, Any]:
        """Run the step with these zeros added, and return the named arrays."""
        added = {self.variables[name]: it for name, it in zeros.items()}
        results = _run(self.program.jaxpr, self.program.consts, leaves, added)
        return dict(zip(self.variables, map(jnp.asarray, results), strict=True))

    def _differentiable(self, names: Any) -> tuple[str, ...]:
        return tuple(it for it in names if jnp.issubdtype(self.arrays[it].dtype, jnp.inexact))

    def _pullback(self, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> Callable[..., Any]:
        """Return JAX's product for these outputs alone, which skips all that comes after them."""

        def chosen(leaves: list[Any], zeros: dict[str, Any]) -> list[Any]:
            arrays = self._arrays(leaves, zeros)
            return [arrays[name] for name in outputs]

        if (outputs, inputs) not in self.pullbacks:
            zeros = {name: jnp.zeros_like(self.arrays[name]) for name in inputs}
            self.pullbacks[outputs, inputs] = jax.vjp(chosen, self.leaves, zeros)[1]
        return self.pullbacks[outputs, inputs]

    def vjp(
        self, cotangents: dict[str, Array], tensors: Sequence[str], *, in_parameters: bool
    ) -> Gradients:
        """JAX's complex cotangents and gradients are the conjugates of ours."""
        outputs, inputs = self._differentiable(cotangents), self._differentiable(tensors)
        pullback = self._pullback(outputs, inputs)
        weights = [jnp.asarray(np.conj(cotangents[it]), self.arrays[it].dtype) for it in outputs]
        in_leaves, in_zeros = pullback(weights)

        in_tensors: dict[str, Array | None] = dict.fromkeys(tensors)
        for name, gradient in in_zeros.items():
            # JAX gives zeros where no path leads, but along any path a NaN would arrive.
            if gradient.any() or pullback([jnp.nan * it for it in weights])[1][name].any():
                in_tensors[name] = _conjugated(gradient)
        return Gradients([_conjugated(it) for it in in_leaves if in_parameters], in_tensors)


def _dtype(leaf: Any) -> Any:
    dtype = jnp.result_type(leaf)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise ValueError(f"parameters holds an array of {dtype}; pass only what is trained")
    return dtype


def _conjugated(gradient: Any) -> Array:
    return check.as_array(gradient).conj()


def _named_arrays(result: Any) -> dict[str, Any]:
    """Return the loss and the arrays that the check knows, from what the step returned."""
    if not (
        isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping)
    ):
        raise ValueError(
            'the step must return the loss and a dict with "indices" and "demapped", as for '
            "jax.value_and_grad(step, has_aux=True)"
        )
    loss, named = result
    arrays = {name: named[name] for name in NAMES if named.get(name) is not None}
    return {name: jnp.asarray(it) for name, it in {"loss": loss, **arrays}.items()}


def _with_draws_fixed(program: Any, leaves: list[Any]) -> Any:
    """Return the program with all that can carry no gradient computed once, as its constants.

    Each product runs the program anew, and drawing the symbols would take most of that time.
    """
    jaxpr, kept = program.jaxpr, []
    named = set(_variables(jaxpr.outvars))
    varying = {*jaxpr.invars, *filter(_is_inexact, named)}  # zeros are added to the named arrays
    for equation in jaxpr.eqns:
        is_reached = not varying.isdisjoint(_variables(equation.invars))
        floats = [it for it in equation.outvars if _is_inexact(it)]
        if floats and (is_reached or not named.isdisjoint(floats)):
            varying.update(floats)
            kept.append(equation)

    needed, equations = set(named), []
    for equation in reversed(kept):
        if not needed.isdisjoint(equation.outvars):
            needed = needed.difference(equation.outvars).union(_variables(equation.invars))
            equations.append(equation)
    fixed = list(needed.difference(jaxpr.invars))
    values = _run(jaxpr.replace(outvars=fixed), program.consts, leaves, {})
    return ClosedJaxpr(jaxpr.replace(constvars=fixed, eqns=equations[::-1]), values)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [it for it in atoms if not isinstance(it, Literal)]


def _is_inexact(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.inexact))


def _run(jaxpr: Any, constants: Any, arguments: Any, added: dict[Any, Any]) -> list[Any]:
    """Evaluate a traced program, and add to each variable what `added` holds for it."""
    known: dict[Any, Any] = {}

    def read(variables: Any) -> list[Any]:
        return [it.val if isinstance(it, Literal) else known[it] for it in variables]

    def write(variables: Any, values: Any) -> None:
        for variable, value in zip(variables, values, strict=True):
            known[variable] = value + added[variable] if variable in added else value

    write(jaxpr.constvars, constants)
    write(jaxpr.invars, arguments)
    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if primitive.name in CALLS:
            body = equation.params["jaxpr"]  # that of jit is closed over its constants
            results = _run(getattr(body, "jaxpr", body), getattr(body, "consts", []), operands, {})
        else:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        write(equation.outvars, results)
    return read(jaxpr.outvars)
