"""Eight float32 values as one Numba type, for loops that the compiler does not vectorise.

The type lowers to LLVM's generic vectors, so one source serves AVX, SSE and NEON. It takes
`+`, `-`, `*` and `/`, with scalars too. Arrays must be C-contiguous float32 and are indexed as
if flat. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_QUAD = ir.VectorType(ir.FloatType(), 4)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def padded(size: int) -> int:
    """The least whole number of vectors' worth of values that holds `size`."""
    return -(-size // WIDTH) * WIDTH


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generator that spreads scalar arguments over the lanes, then calls `emit`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for value, kind in zip(arguments, signature.args, strict=True):
            if kind != _LANES:
                scalar = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INT(0))
                value = _shuffle(builder, first, first, [0] * WIDTH)
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (_LANES(a, b), _elementwise(emit)))


def _define_operator(instruction: str, *functions: Any) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for function in functions:
        overload(function, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None
        )


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)

# Both return `b` where `a` is NaN, so a clamped index is always safe to read from.
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def spread(_: Any, scalar: Any) -> Any:
    """The scalar in every lane."""
    return _LANES(scalar), _elementwise(lambda builder, vector: vector)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32")
        return builder.call(root, [vector])

    return _LANES(a), _elementwise(emit)


@intrinsic
def where_equal(_: Any, a: Any, b: Any, value: Any) -> Any:
    """`value` where a == b, and zero elsewhere."""

    def emit(builder: Any, a: Any, b: Any, value: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", a, b), value, _VECTOR(None))

    return _LANES(a, b, value), _elementwise(emit)


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_LANES(array, types.intp), generate) if _is_flat(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _LANES), generate) if _is_flat(array) else None


@intrinsic
def taps(_: Any, array: Any, origin: Any, position: Any) -> Any:
    """Each position's fraction, and the four samples from floor(position) - 1 after `origin`.

    One four-sample load per lane and a transpose; gather instructions are several times slower.
    Positions must be at least 1.
    """
    result = types.UniTuple(_LANES, 5)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base = builder.gep(_address(context, builder, signature, arguments), [_INT(-1)])
        whole = builder.fptosi(arguments[2], ir.VectorType(_INT, WIDTH))
        fraction = builder.fsub(arguments[2], builder.sitofp(whole, _VECTOR))
        # Through memory, as reading lanes out of a register competes with the transpose.
        spill = cgutils.alloca_once(builder, whole.type)
        builder.store(whole, spill)
        indices = builder.bitcast(spill, _INT.as_pointer())
        quads = []
        for lane in range(WIDTH):
            index = builder.load_atomic(builder.gep(indices, [_INT(lane)]), "monotonic", 4)
            address = builder.gep(base, [builder.zext(index, cgutils.intp_t)])
            quads.append(builder.load(builder.bitcast(address, _QUAD.as_pointer()), align=4))
        a, b, c, d = (_shuffle(builder, quads[k], quads[k + 4], list(range(8))) for k in range(4))
        samples = []
        for half in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
            ab, cd = _shuffle(builder, a, b, half), _shuffle(builder, c, d, half)
            samples.append(_shuffle(builder, ab, cd, [0, 1, 8, 9, 4, 5, 12, 13]))
            samples.append(_shuffle(builder, ab, cd, [2, 3, 10, 11, 6, 7, 14, 15]))
        return context.make_tuple(builder, result, [fraction, *samples])

    return (result(array, types.intp, _LANES), generate) if _is_flat(array) else None
