"""Eight float32 values for numba kernels, held in one SIMD register.

A recursive filter cannot be vectorised over time, and LLVM vectorises a short loop over bands poorly
because it keeps their state in memory. With one band a lane, the state stays in registers. The code is
portable: LLVM maps it to whatever vector instructions the processor has.

numba keys its cache on the kernel's own file: after a change here, delete the cached kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# A caller leaves out an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _typed(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code, with any scalar argument copied to every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_broadcast(builder, value) for value in values))

    return result(*(_LANES if kind == _LANES else types.float32 for kind in arguments)), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        # `contract` lets a multiplication and an addition become one instruction.
        return _typed(_LANES, (a, b), lambda ops, x, y: getattr(ops, instruction)(x, y, flags=["contract"]))

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _call(builder: Any, name: str, vector: Any, result: Any = _VECTOR, flags: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [vector], fastmath=flags)


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    first = builder.gep(data, [builder.mul(values[1], values[1].type(WIDTH))])
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """A row of a C-ordered float32 array of shape (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=4)

    return _LANES(table, types.intp), generate


@intrinsic
def store(typing: Any, table: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.void(table, types.intp, _LANES), generate


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _typed(_LANES, (a,), lambda builder, x: _call(builder, "sqrt", x))


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    return _typed(_LANES, (a,), lambda builder, x: _call(builder, "fabs", x))


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", x, ir.FloatType(), ("nnan", "nsz"))

    return _typed(types.float32, (a,), emit)


@intrinsic
def where_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a > b, or else `otherwise`."""

    def emit(builder: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, y), yes, no)

    return _typed(_LANES, (a, b, then, otherwise), emit)


@intrinsic
def any_above(typing: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, y), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _typed(types.boolean, (a, b), emit)
