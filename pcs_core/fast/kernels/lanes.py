"""Lanes: a Numba type for WIDTH floats that stay in the CPU's vector registers.

They take + - * / and >, with each other and with floats, as a NumPy array of shape (WIDTH,) does.
Without the compiler they are just that, and Rows are an array of shape (count, WIDTH). With it,
LLVM splits them into whatever vectors the CPU has. No formula of the method stands in this file.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, extending, types
from numba.core.typeconv import Conversion

from pcs_core.arrays import FloatArray
from pcs_core.fast.kernels.jit import Function, allocator

Lanes: TypeAlias = Any
Rows: TypeAlias = Any  # an array of Lanes

# Lanes fill four registers, so that no operation waits for the one before. More would spill.
_HOST = binding.get_host_cpu_features().flatten()
_FEATURES = _HOST if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 32 if "+avx512f" in _FEATURES else 16
PARTS = 8  # of a running sum: one cache line


class _LanesType(types.Type):
    """A float converts to it, as in NumPy's broadcasting."""

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == types.float64 else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if other == types.float64 else None


_LANES = _LanesType("pcs_lanes")
_ROWS = types.Array(_LANES, 1, "C", aligned=False)
_MATRIX = types.Array(types.float64, 2, "C")
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)

extending.register_model(_LanesType)(
    lambda manager, lanes: extending.models.PrimitiveModel(manager, lanes, _FLOATS)
)


def _pick(builder: Any, vector: Any, places: list[int]) -> Any:
    chosen = ir.VectorType(ir.IntType(32), len(places))(places)
    return builder.shuffle_vector(vector, vector, chosen)


@extending.lower_cast(types.float64, _LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(None), value, ir.IntType(32)(0))
    return _pick(builder, first, [0] * WIDTH)


def _operator(function: Any, emit: Callable[..., Any]) -> None:
    """Where either side is Lanes, the operator compiles to emit(builder, a, b)."""
    extending.type_callable(function)(
        lambda context: lambda a, b: _LANES(_LANES, _LANES) if _LANES in (a, b) else None
    )
    extending.lower_builtin(function, _LANES, _LANES)(
        lambda context, builder, signature, sides: emit(builder, *sides)
    )


_operator(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_operator(operator.iadd, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_operator(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_operator(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_operator(
    operator.gt, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _FLOATS)
)


def _compiles_to(emit: Callable[..., Any], signature: Any) -> Callable[[Function], Function]:
    """In a kernel, emit(context, builder, *arguments) stands in for the decorated function."""

    def register(function: Function) -> Function:
        extending.type_callable(function)(lambda context: wraps(function)(lambda *_: signature))
        extending.lower_builtin(function, *signature.args)(
            lambda context, builder, signature, arguments: emit(context, builder, *arguments)
        )
        return function

    return register


def _emit_where(context: Any, builder: Any, condition: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_unordered("!=", condition, _FLOATS(None)), a, b)


@_compiles_to(_emit_where, _LANES(_LANES, _LANES, _LANES))
def where(condition: Lanes, a: Lanes, b: Lanes) -> Lanes:
    return np.where(condition, a, b)


def _emit_greatest(context: Any, builder: Any, x: Any) -> Any:
    while (count := x.type.count) > 1:
        a, b = (_pick(builder, x, half.tolist()) for half in np.arange(count).reshape(2, -1))
        x = builder.select(builder.fcmp_ordered(">", a, b), a, b)
    return builder.extract_element(x, ir.IntType(32)(0))


@_compiles_to(_emit_greatest, types.float64(_LANES))
def greatest(x: Lanes) -> float:
    return float(np.max(x))


def _emit_with_exponent(context: Any, builder: Any, x: Any) -> Any:
    bits = builder.shl(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.bitcast(bits, _FLOATS)


@_compiles_to(_emit_with_exponent, _LANES(_LANES))
def with_exponent(x: Lanes) -> Lanes:
    """The power of two whose biased exponent is the lowest bits of x."""
    return (np.asarray(x).view(np.int64) << 52).view(np.float64)


def _emit_exponent(context: Any, builder: Any, x: Any) -> Any:
    bits = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.sitofp(builder.trunc(bits, ir.VectorType(ir.IntType(32), WIDTH)), _FLOATS)


@_compiles_to(_emit_exponent, _LANES(_LANES))
def exponent(x: Lanes) -> Lanes:
    """The biased exponent of a positive x."""
    return (np.asarray(x).view(np.int64) >> 52).astype(np.float64)


def _emit_add_to(context: Any, builder: Any, sums: Any, index: Any, values: Any) -> Any:
    start = context.make_array(_MATRIX)(context, builder, sums).data
    rows = builder.bitcast(start, ir.VectorType(ir.DoubleType(), PARTS).as_pointer())
    row = builder.gep(rows, [index])
    total = builder.load(row, align=8)
    for part in np.arange(WIDTH).reshape(-1, PARTS).tolist():
        total = builder.fadd(total, _pick(builder, values, part), flags=_FUSE)
    builder.store(total, row, align=8)
    return context.get_dummy_value()


@_compiles_to(_emit_add_to, types.none(_MATRIX, types.intp, _LANES))
def add_to(sums: FloatArray, index: int, values: Lanes) -> None:
    """Add the lanes to a running sum, a row of PARTS. Joining the parts is slow, and can wait."""
    sums[index] += values.reshape(-1, PARTS).sum(axis=0)


def _view(source: Any, target: Any, *columns: int) -> Callable[..., Any]:
    """Emit the same memory as another type of array, with the same number of rows."""

    def emit(context: Any, builder: Any, array: Any) -> Any:
        old = context.make_array(source)(context, builder, array)
        with builder.goto_entry_block():
            place = builder.alloca(context.get_value_type(target))
        new = context.make_array(target)(context, builder, ref=place)
        size = context.get_value_type(types.intp)
        strides = [size(8 * WIDTH), *(size(8) for _ in columns)]
        shape = [builder.extract_value(old.shape, 0), *map(size, columns)]
        data = builder.bitcast(old.data, new.data.type)
        context.populate_array(
            new, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=old.meminfo
        )
        view = builder.load(place)
        if context.enable_nrt:
            context.nrt.incref(builder, target, view)
        return view

    return emit


@_compiles_to(_view(_ROWS, _MATRIX, WIDTH), _MATRIX(_ROWS))
def floats(rows: Rows) -> FloatArray:
    """A view of shape (count, WIDTH), to reach single lanes."""
    return rows


@_compiles_to(_view(_MATRIX, _ROWS), _ROWS(_MATRIX))
def _as_rows(matrix: FloatArray) -> Rows:
    return matrix


@allocator
def _aligned_zeros(count: np.intp, width: np.intp) -> FloatArray:
    """Return zeros that start on a cache line, so that no vector straddles two.

    It takes NumPy's integers, since Numba would compile it anew for each literal int.
    """
    memory = np.zeros(count * width + 8)
    start = (8 - np.int64(memory.ctypes.data) // 8) % 8
    return memory[start : start + count * width].reshape(count, width)


@allocator
def new_rows(count: int) -> Rows:
    return _as_rows(_aligned_zeros(np.intp(count), np.intp(WIDTH)))


@allocator
def new_sums(count: int) -> FloatArray:
    """Running sums for `add_to`."""
    return _aligned_zeros(np.intp(count), np.intp(PARTS))
