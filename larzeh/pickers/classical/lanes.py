"""A short vector of float64 for numba kernels, held in the processor's SIMD registers.

A recursive filter cannot be vectorised over time, and LLVM does not vectorise a short loop over bands well
because it keeps their state in memory. With one band a lane, the state stays in registers. LLVM splits the
vector to fit whatever the processor has.

numba keys its cache on the kernel's own file: after a change here, delete the cached kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 12
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType()


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _typed(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code, with any scalar argument copied to every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_broadcast(builder, value) for value in values))

    return result(*(_LANES if kind == _LANES else types.float64 for kind in arguments)), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _typed(_LANES, (a, b), lambda builder, x, y: getattr(builder, instruction)(x, y))

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba compares annotations with the lambda's
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _call(builder: Any, name: str, vector: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [vector])


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(
        builder.gep(data, [builder.mul(values[1], values[1].type(WIDTH))]), _VECTOR.as_pointer()
    )


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """A row of a C-ordered float64 array of shape (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=8, typ=_VECTOR)

    return _LANES(table, types.intp), generate


@intrinsic
def store(typing: Any, table: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(table, types.intp, _LANES), generate


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _typed(_LANES, (a,), lambda builder, x: _call(builder, "sqrt", x))


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    return _typed(_LANES, (a,), lambda builder, x: _call(builder, "fabs", x))


@intrinsic
def where_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a > b, or else `otherwise`."""

    def emit(builder: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, y), yes, no)

    return _typed(_LANES, (a, b, then, otherwise), emit)


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        signature = ir.FunctionType(ir.DoubleType(), [_VECTOR])
        name = f"llvm.vector.reduce.fmax.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        return builder.call(function, [x], fastmath=("nnan", "nsz"))

    return _typed(types.float64, (a,), emit)
