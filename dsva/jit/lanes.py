"""A vector of float32 values as one Numba type, for loops that the compiler does not vectorise.

A vector holds `WIDTH` values, which the processor works on at the same time. The slot of one value
is called a lane. Vectors support `+`, `-`, `*` and `/`, with other vectors and with scalars. They
compile to LLVM's generic vectors, so the same source serves AVX-512, AVX, SSE and NEON processors.

Arrays must be C-contiguous and float32, and are indexed as if they were flat. Nothing in this
module checks array bounds.

Most functions here are Numba intrinsics. A kernel calls an intrinsic without its first argument,
which Numba supplies. The body runs at compile time: it receives the types of the arguments, and
returns the signature together with a function that emits LLVM instructions through a `builder`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_jitable, register_model

_CPU_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
"""The instruction sets that Numba compiles for, separated by commas."""

_HAS_AVX512 = "+avx512f" in _CPU_FEATURES.split(",")
"""Whether the code is compiled for a processor with 512-bit vector registers."""

_HAS_AVX2 = {"+avx2", "+fma"} <= set(_CPU_FEATURES.split(","))
"""Whether the code is compiled for a processor with 256-bit vectors and fused multiply-add."""

CACHE_LINE_BYTES = 64
"""The number of bytes that a processor loads from memory at once."""

WIDTH = 16 if _HAS_AVX512 else 8
"""The number of lanes in a vector. So many float32 values fill an AVX-512 or an AVX register."""

_MAX_WIDTH = 16
"""The number of lanes in the widest vector on any processor. Arrays are padded to a multiple of
this number on every machine, so that results do not depend on the processor."""

OVERREAD = 35
"""The number of consecutive samples that `rising_taps` may read, whatever the positions are. It
loads a window of 32 samples four times, each time one sample later."""

_PREFETCH_ROWS = 3
"""How many rows (traces) ahead `stored_taps` starts to fetch samples from memory. With fewer rows
the samples may arrive too late, and with many more they may leave the cache before they are
used."""

_INT32 = ir.IntType(32)
"""The LLVM type of one index."""

_FLOAT_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
"""The LLVM type of a vector of float32 values."""

_INDEX_VECTOR = ir.VectorType(_INT32, WIDTH)
"""The LLVM type of a vector with one index in each lane."""

_LANE_MASK = ir.IntType(WIDTH)
"""The LLVM type of an integer with one bit for each lane."""

_FOUR_FLOATS = ir.VectorType(ir.FloatType(), 4)
"""The LLVM type of the four consecutive samples that one cubic interpolation needs."""

_AVX512_PERMUTE = "llvm.x86.avx512.vpermi2var.ps.512"
"""The AVX-512 instruction that gives each lane any one of the 32 values in two vectors."""


class _LanesType(types.Type):
    """The Numba type of a vector of `WIDTH` float32 values."""

    def __init__(self) -> None:
        super().__init__(name=f"float32x{WIDTH}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba to represent the vector type as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOAT_VECTOR)


_LANES = _LanesType()
"""The vector type as it appears in signatures. ``_LANES(a, b)`` is the signature of a function that
takes arguments of types a and b and returns a vector."""


@register_jitable
def padded_length(size: int) -> int:
    """Round `size` up to a multiple of 16, which is a whole number of vectors on any processor."""
    return -(-size // _MAX_WIDTH) * _MAX_WIDTH


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    """Emit code that builds a vector from selected lanes of the vectors `a` and `b`.

    Lane k of the result is lane ``order[k]`` of the two vectors joined end to end.

    A lane is one of the `WIDTH` slots of a processor vector. `builder` writes LLVM instructions.
    """
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _fill_lanes(builder: Any, scalar: Any) -> Any:
    """Emit code that copies a scalar into every lane of a new vector, and return the vector.

    A lane is one of the `WIDTH` slots of a processor vector. `builder` writes LLVM instructions.
    """
    empty = ir.VectorType(scalar.type, WIDTH)(ir.Undefined)
    in_first_lane = builder.insert_element(empty, scalar, _INT32(0))
    return _shuffle(builder, in_first_lane, in_first_lane, [0] * WIDTH)


def _call_llvm(builder: Any, name: str, result_type: Any, *arguments: Any) -> Any:
    """Emit a call to the built-in LLVM function `name`, and return the result of the call."""
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, arguments)


def _make_lanewise_generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a Numba code generator for an operation whose arguments may be scalars or vectors.

    The generator converts each scalar argument to float32 and copies it into every lane. It then
    calls ``emit(builder, *vectors)``, which therefore has to handle only vectors.

    A lane is one of the `WIDTH` slots of a processor vector. `builder` writes LLVM instructions.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Turn every argument into a vector, and then emit the operation."""
        vectors = []
        for value, numba_type in zip(arguments, signature.args, strict=True):
            if numba_type != _LANES:
                scalar = context.cast(builder, value, numba_type, types.float32)
                value = _fill_lanes(builder, scalar)
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _define_operator(instruction: str, *python_operators: Any) -> None:
    """Make Python operators, such as `operator.add`, work on vectors in compiled code.

    `instruction` names the LLVM instruction that the operators compile to, such as "fadd". One of
    the two operands may be a scalar.
    """

    def emit(builder: Any, a: Any, b: Any) -> Any:
        # "contract" lets the compiler fuse a multiplication and an addition into one instruction.
        return getattr(builder, instruction)(a, b, flags=["contract"])

    @intrinsic
    def apply_instruction(_: Any, a: Any, b: Any) -> Any:
        return _LANES(a, b), _make_lanewise_generator(emit)

    # Numba requires these two functions to have the same parameters, including the annotations.
    def implementation(a: Any, b: Any) -> Any:
        return apply_instruction(a, b)

    def select_implementation(a: Any, b: Any) -> Any:
        if _LANES not in (a, b):
            return None  # Neither operand is a vector, so Numba's usual operator applies.
        return implementation

    for python_operator in python_operators:
        options = {"forceinline": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
        overload(python_operator, jit_options=options)(select_implementation)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Return the larger of `a` and `b` in each lane of a vector. Either may be a scalar.

    Where `a` is NaN the result is `b`, so an index that is limited in this way is safe to use.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _LANES(a, b), _make_lanewise_generator(emit)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Return the smaller of `a` and `b` in each lane of a vector. Either may be a scalar.

    Where `a` is NaN the result is `b`, so an index that is limited in this way is safe to use.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), a, b)

    return _LANES(a, b), _make_lanewise_generator(emit)


@intrinsic
def broadcast(_: Any, scalar: Any) -> Any:
    """Return a vector that holds the `scalar`, as float32, in every lane.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    return _LANES(scalar), _make_lanewise_generator(lambda builder, vector: vector)


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    """Return the absolute value of each lane of a vector.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """

    def emit(builder: Any, vector: Any) -> Any:
        return _call_llvm(builder, f"llvm.fabs.v{WIDTH}f32", _FLOAT_VECTOR, vector)

    return _LANES(vector), _make_lanewise_generator(emit)


@intrinsic
def floor(_: Any, vector: Any) -> Any:
    """Round each lane of a vector down to a whole number, which is still a float32.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """

    def emit(builder: Any, vector: Any) -> Any:
        return _call_llvm(builder, f"llvm.floor.v{WIDTH}f32", _FLOAT_VECTOR, vector)

    return _LANES(vector), _make_lanewise_generator(emit)


@intrinsic
def sqrt_and_inverse(_: Any, vector: Any) -> Any:
    """Return the two vectors √x and 1 / √x, for a `vector` of positive values x.

    Both are accurate to about two parts in ten million.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    result_type = types.UniTuple(_LANES, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the instructions for the square root and for its inverse."""

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return _call_llvm(builder, f"llvm.fma.v{WIDTH}f32", _FLOAT_VECTOR, a, b, c)

        (square,) = arguments
        if _HAS_AVX512 or _HAS_AVX2:
            # A rough estimate, refined by one Goldschmidt iteration, is faster than a division.
            half = _FLOAT_VECTOR([0.5] * WIDTH)
            if _HAS_AVX512:
                name = "llvm.x86.avx512.rsqrt14.ps.512"
                operands = (square, square, _LANE_MASK(-1))
                rough_inverse = _call_llvm(builder, name, _FLOAT_VECTOR, *operands)
            else:
                name = "llvm.x86.avx.rsqrt.ps.256"
                rough_inverse = _call_llvm(builder, name, _FLOAT_VECTOR, square)
            rough_root = builder.fmul(square, rough_inverse)
            error = multiply_add(builder.fneg(rough_root), builder.fmul(rough_inverse, half), half)
            root = multiply_add(rough_root, error, rough_root)
            inverse = multiply_add(rough_inverse, error, rough_inverse)
        else:
            root = _call_llvm(builder, f"llvm.sqrt.v{WIDTH}f32", _FLOAT_VECTOR, square)
            inverse = builder.fdiv(_FLOAT_VECTOR([1.0] * WIDTH), root)
        return context.make_tuple(builder, result_type, [root, inverse])

    return result_type(_LANES), generate


@intrinsic
def where_equal(_: Any, a: Any, b: Any, value: Any) -> Any:
    """Return a vector that holds `value` in the lanes where `a` equals `b`, and zero elsewhere.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """

    def emit(builder: Any, a: Any, b: Any, value: Any) -> Any:
        zeros = _FLOAT_VECTOR(None)
        return builder.select(builder.fcmp_ordered("==", a, b), value, zeros)

    return _LANES(a, b, value), _make_lanewise_generator(emit)


@intrinsic
def any_positive(_: Any, vector: Any) -> Any:
    """Return whether any lane of the vector is greater than zero.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """

    def emit(builder: Any, vector: Any) -> Any:
        zeros = _FLOAT_VECTOR(None)
        positive_bits = builder.bitcast(builder.fcmp_ordered(">", vector, zeros), _LANE_MASK)
        return builder.icmp_unsigned("!=", positive_bits, _LANE_MASK(0))

    return types.boolean(_LANES), _make_lanewise_generator(emit)


@intrinsic
def complex_product(_: Any, a: Any, b: Any) -> Any:
    """Multiply two vectors of complex numbers, element by element.

    In `a`, `b` and the result, even lanes hold real parts and odd lanes hold imaginary parts.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """

    def emit(builder: Any, a: Any, b: Any) -> Any:
        """Emit the instructions that multiply the complex numbers in two vectors."""
        # For each complex number, these hold (Re b, Re b), (Im b, Im b) and (Im a, Re a).
        b_real = _shuffle(builder, b, b, [lane & ~1 for lane in range(WIDTH)])
        b_imaginary = _shuffle(builder, b, b, [lane | 1 for lane in range(WIDTH)])
        a_swapped = _shuffle(builder, a, a, [lane ^ 1 for lane in range(WIDTH)])
        times_real = builder.fmul(a, b_real, flags=["contract"])
        times_imaginary = builder.fmul(a_swapped, b_imaginary, flags=["contract"])
        difference = builder.fsub(times_real, times_imaginary, flags=["contract"])
        total = builder.fadd(times_real, times_imaginary, flags=["contract"])
        # The real parts are the even lanes of the difference, and the imaginary parts are the odd
        # lanes of the sum.
        order = [lane + WIDTH * (lane & 1) for lane in range(WIDTH)]
        return _shuffle(builder, difference, total, order)

    return _LANES(a, b), _make_lanewise_generator(emit)


def _is_contiguous_float32(array_type: Any) -> bool:
    """Return whether a Numba type describes a C-contiguous array of float32 values."""
    return (
        isinstance(array_type, types.Array)
        and array_type.dtype == types.float32
        and array_type.layout == "C"
    )


def _unpack_array(context: Any, builder: Any, signature: Any, arguments: Any, number: int) -> Any:
    """Return Numba's description of the array that is argument `number` of an intrinsic.

    Arguments are counted from zero. The result has the attributes `data` (the address of the first
    element), `shape` and `nitems`.
    """
    return context.make_array(signature.args[number])(context, builder, arguments[number])


def _locate_element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit code for the address of ``array[index]``, and return the address.

    The array and the flat index are the first two `arguments` of an intrinsic.
    """
    array = _unpack_array(context, builder, signature, arguments, 0)
    return builder.gep(array.data, [arguments[1]])


def _split_position(builder: Any, position: Any) -> tuple[Any, Any]:
    """Emit code that splits a vector of positive sample positions into integers and fractions."""
    indices = builder.fptosi(position, _INDEX_VECTOR)
    fraction = builder.fsub(position, builder.sitofp(indices, _FLOAT_VECTOR))
    return indices, fraction


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the vector of `WIDTH` consecutive values that starts at a flat `index` of `array`.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    if not _is_contiguous_float32(array):
        return None  # Numba then reports that the argument has the wrong type.

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _locate_element(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _FLOAT_VECTOR.as_pointer()), align=4)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the vector `value` to the `WIDTH` elements of `array` that start at a flat `index`.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    if not _is_contiguous_float32(array):
        return None  # Numba then reports that the argument has the wrong type.

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _locate_element(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _FLOAT_VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), generate


def _prefetch(builder: Any, address: Any) -> None:
    """Emit a hint that makes the processor start to load `address` into its cache.

    The hint cannot fail, so the address may lie outside any array.
    """
    address = builder.bitcast(address, cgutils.voidptr_t)
    for_reading = _INT32(0)
    keep_in_nearest_cache = _INT32(3)
    data_cache = _INT32(1)
    _call_llvm(
        builder,
        "llvm.prefetch.p0",
        ir.VoidType(),
        address,
        for_reading,
        keep_in_nearest_cache,
        data_cache,
    )


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Make the processor start to load the element at a flat `index` of `array` into its cache.

    The index may lie outside the array. This is a Numba intrinsic: callers omit the first argument,
    and the body runs at compile time to emit LLVM instructions.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _prefetch(builder, _locate_element(context, builder, signature, arguments))
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@intrinsic
def interpolation_taps(_: Any, array: Any, origin: Any, position: Any) -> Any:
    """Fetch what a cubic interpolation needs at each of a vector of sample positions.

    `origin` is the flat index in `array` of a trace's first sample, and `position` counts samples
    from there. Every position must be at least 1.

    Returns five vectors: the fractional part of each position, and then the four "taps", which are
    the samples at i - 1, i, i + 1 and i + 2, where i = floor(position).

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    if not _is_contiguous_float32(array):
        return None  # Numba then reports that the argument has the wrong type.
    result_type = types.UniTuple(_LANES, 5)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the instructions that load four samples around each position."""
        trace_address = _locate_element(context, builder, signature, arguments)
        # `gep` offsets an address. The first tap lies one sample before the position.
        tap_base = builder.gep(trace_address, [_INT32(-1)])
        indices, fraction = _split_position(builder, arguments[2])
        # The processor's gather instructions are several times slower than both of these ways.
        if _HAS_AVX512:
            array_size = _unpack_array(context, builder, signature, arguments, 0).nitems
            samples_left = builder.sub(array_size, arguments[1])
            taps = _load_taps_by_window(builder, tap_base, indices, samples_left)
        else:
            taps = _load_taps_by_lane(builder, tap_base, indices)
        return context.make_tuple(builder, result_type, [fraction, *taps])

    return result_type(array, types.intp, _LANES), generate


@intrinsic
def rising_taps(_: Any, array: Any, origin: Any, position: Any) -> Any:
    """Fetch what a cubic interpolation needs at a vector of slowly increasing sample positions.

    `origin` is the flat index in `array` of a trace's first sample, and `position` counts samples
    from there. This function is faster than `interpolation_taps` because it checks nothing. The
    positions must be at least 1, and must increase by no more than two samples from lane to lane.
    The array must continue for `OVERREAD` samples beyond the first position.

    Returns five vectors: the fractional part of each position, and then the four "taps", which are
    the samples at i - 1, i, i + 1 and i + 2, where i = floor(position).

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    if not _is_contiguous_float32(array):
        return None  # Numba then reports that the argument has the wrong type.
    result_type = types.UniTuple(_LANES, 5)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the instructions that load four samples around each position, without checks."""
        trace_address = _locate_element(context, builder, signature, arguments)
        # `gep` offsets an address. The first tap lies one sample before the position.
        tap_base = builder.gep(trace_address, [_INT32(-1)])
        indices, fraction = _split_position(builder, arguments[2])
        if _HAS_AVX512:
            first_index = builder.extract_element(indices, _INT32(0))
            window_indices = builder.sub(indices, _fill_lanes(builder, first_index))
            taps = []
            for tap in range(4):
                lower, upper = _load_window(builder, tap_base, first_index, tap)
                taps.append(_select_from_window(builder, lower, upper, window_indices))
        else:
            taps = _load_taps_by_lane(builder, tap_base, indices)
        return context.make_tuple(builder, result_type, [fraction, *taps])

    return result_type(array, types.intp, _LANES), generate


@intrinsic
def store_floor(_: Any, array: Any, index: Any, position: Any) -> Any:
    """Save the whole parts of a vector of positive sample positions, and return their fractions.

    The whole parts are written as 32-bit integers into the float32 `array`, from the flat `index`
    on. They are meant to be read only by `stored_taps`.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    if not _is_contiguous_float32(array):
        return None  # Numba then reports that the argument has the wrong type.

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _locate_element(context, builder, signature, arguments)
        indices = builder.fptosi(arguments[2], _INDEX_VECTOR)
        builder.store(indices, builder.bitcast(address, _INDEX_VECTOR.as_pointer()), align=4)
        return builder.fsub(arguments[2], builder.sitofp(indices, _FLOAT_VECTOR))

    return _LANES(array, types.intp, _LANES), generate


@intrinsic
def stored_taps(_: Any, array: Any, origin: Any, saved_indices: Any, index: Any) -> Any:
    """Fetch the samples for a cubic interpolation, at positions that `store_floor` saved earlier.

    `array` has shape (trace, time), and `origin` is the flat index of a trace's first sample. One
    sample number i for each lane is read from the array `saved_indices`, from the flat `index` on.

    Returns four vectors: the samples at i - 1, i, i + 1 and i + 2. The processor is also told to
    start loading the same times of a later trace, which will be needed soon.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    if not _is_contiguous_float32(array):
        return None  # Numba then reports that the argument has the wrong type.
    result_type = types.UniTuple(_LANES, 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the instructions that prefetch a later trace, and load four samples per lane."""
        trace_address = _locate_element(context, builder, signature, arguments)
        # `gep` offsets an address. The first tap lies one sample before the position.
        tap_base = builder.gep(trace_address, [_INT32(-1)])
        traces = _unpack_array(context, builder, signature, arguments, 0)
        saved = _unpack_array(context, builder, signature, arguments, 2)
        index_address = builder.bitcast(
            builder.gep(saved.data, [arguments[3]]), _INT32.as_pointer()
        )

        trace_length = builder.extract_value(traces.shape, 1)
        samples_ahead = builder.mul(trace_length, cgutils.intp_t(_PREFETCH_ROWS))
        first_index = builder.zext(_load_lane_index(builder, index_address, 0), samples_ahead.type)
        _prefetch(builder, builder.gep(tap_base, [builder.add(samples_ahead, first_index)]))

        if _HAS_AVX512:
            vector_address = builder.bitcast(index_address, _INDEX_VECTOR.as_pointer())
            indices = builder.load(vector_address, align=4)
            samples_left = builder.sub(traces.nitems, arguments[1])
            taps = _load_taps_by_window(builder, tap_base, indices, samples_left)
        else:
            lane_taps = _load_at_saved_indices(builder, tap_base, index_address, _FOUR_FLOATS)
            taps = _transpose_taps(builder, lane_taps)
        return context.make_tuple(builder, result_type, taps)

    return result_type(array, types.intp, saved_indices, types.intp), generate


@intrinsic
def load_at_positions(_: Any, array: Any, position: Any, origin: Any) -> Any:
    """Return the vector of values at the flat indices floor(origin) + floor(position) of `array`.

    `position` and `origin` are both vectors of values that are not negative, so each lane can read
    from a different row of the array. Nothing is interpolated.

    A vector holds `WIDTH` float32 values, and a lane is the slot of one value. This is a Numba
    intrinsic: callers omit the first argument, and the body runs at compile time to emit LLVM
    instructions.
    """
    if not _is_contiguous_float32(array):
        return None  # Numba then reports that the argument has the wrong type.

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the instructions that load one sample for each lane."""
        base = _unpack_array(context, builder, signature, arguments, 0).data
        position_indices = builder.fptosi(arguments[1], _INDEX_VECTOR)
        origin_indices = builder.fptosi(arguments[2], _INDEX_VECTOR)
        indices = builder.add(position_indices, origin_indices)
        samples = _FLOAT_VECTOR(ir.Undefined)
        for lane, sample in enumerate(_load_at_indices(builder, base, indices, ir.FloatType())):
            samples = builder.insert_element(samples, sample, _INT32(lane))
        return samples

    return _LANES(array, _LANES, _LANES), generate


def _load_at_index(builder: Any, base: Any, index: Any, value_type: Any) -> Any:
    """Emit code that loads one value of `value_type`, from `index` floats after address `base`."""
    address = builder.gep(base, [builder.zext(index, cgutils.intp_t)])
    return builder.load(builder.bitcast(address, value_type.as_pointer()), align=4)


def _load_at_indices(builder: Any, base: Any, indices: Any, value_type: Any) -> list[Any]:
    """Emit one load for each lane of the vector `indices`, and return the list of loaded values.

    Each index counts floats after the address `base`, and each value has the LLVM `value_type`.

    A lane is one of the `WIDTH` slots of a processor vector. `builder` writes LLVM instructions.
    """
    # The indices go through memory. Extracting them from a register would compete for the same
    # part of the processor as the shuffles that follow.
    scratch = cgutils.alloca_once(builder, indices.type)
    builder.store(indices, scratch)
    index_address = builder.bitcast(scratch, _INT32.as_pointer())
    return _load_at_saved_indices(builder, base, index_address, value_type)


def _load_lane_index(builder: Any, index_address: Any, lane: int) -> Any:
    """Emit code that loads the index of one `lane`, from the 32-bit integers at `index_address`.

    A lane is one of the `WIDTH` slots of a processor vector. `builder` writes LLVM instructions.
    """
    # The load is marked atomic so that the compiler does not turn it into a register extraction.
    return builder.load_atomic(builder.gep(index_address, [_INT32(lane)]), "monotonic", 4)


def _load_at_saved_indices(
    builder: Any, base: Any, index_address: Any, value_type: Any
) -> list[Any]:
    """Emit one load for each of the `WIDTH` indices that lie in memory at `index_address`.

    Each index counts floats after the address `base`. Returns the list of loaded values, which have
    the LLVM `value_type`.
    """
    return [
        _load_at_index(builder, base, _load_lane_index(builder, index_address, lane), value_type)
        for lane in range(WIDTH)
    ]


def _load_taps_by_lane(builder: Any, tap_base: Any, indices: Any) -> list[Any]:
    """Emit code that loads four consecutive samples for each lane, on any processor.

    Returns four vectors. Vector k holds the samples at ``tap_base[indices + k]``.

    A lane is one of the `WIDTH` slots of a processor vector, and a tap is one of the four samples
    of a cubic interpolation. `tap_base` is the address one sample before the trace's start.
    """
    return _transpose_taps(builder, _load_at_indices(builder, tap_base, indices, _FOUR_FLOATS))


def _transpose_taps(builder: Any, lane_taps: list[Any]) -> list[Any]:
    """Emit code that turns `WIDTH` groups of four samples into four vectors of `WIDTH` samples.

    `lane_taps` holds one group for each lane. Vector k of the result holds sample k of every group.

    A lane is one of the `WIDTH` slots of a processor vector. `builder` writes LLVM instructions.
    """
    # Transpose eight lanes at a time, with shuffles that are single instructions in AVX.
    blocks = []
    for first_lane in range(0, WIDTH, 8):
        # Join the group of each lane to the group of the lane four further on.
        a, b, c, d = (
            _shuffle(builder, lane_taps[lane], lane_taps[lane + 4], list(range(8)))
            for lane in range(first_lane, first_lane + 4)
        )
        taps = []
        # The first pattern interleaves samples 0 and 1 of the groups, and the second 2 and 3.
        for interleave in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
            ab = _shuffle(builder, a, b, interleave)
            cd = _shuffle(builder, c, d, interleave)
            taps.append(_shuffle(builder, ab, cd, [0, 1, 8, 9, 4, 5, 12, 13]))
            taps.append(_shuffle(builder, ab, cd, [2, 3, 10, 11, 6, 7, 14, 15]))
        blocks.append(taps)
    # With 16 lanes, this joins the two blocks. With 8 lanes, it copies the only block.
    order = list(range(WIDTH))
    return [_shuffle(builder, *pair, order) for pair in zip(blocks[0], blocks[-1], strict=True)]


def _load_window(builder: Any, base: Any, first_index: Any, shift: int) -> tuple[Any, Any]:
    """Emit code that loads two vectors of consecutive samples, from ``base[first_index + shift]``.

    The second vector continues where the first one ends.
    """
    lower, upper = (
        _load_at_index(builder, base, builder.add(first_index, _INT32(start)), _FLOAT_VECTOR)
        for start in (shift, shift + WIDTH)
    )
    return lower, upper


def _select_from_window(builder: Any, lower: Any, upper: Any, window_indices: Any) -> Any:
    """Emit AVX-512 code that gives each lane one of the 32 samples in vectors `lower` and `upper`.

    `window_indices` holds the number of the sample for each lane, from 0 to 31.
    """
    return _call_llvm(builder, _AVX512_PERMUTE, _FLOAT_VECTOR, lower, window_indices, upper)


def _load_taps_by_window(builder: Any, tap_base: Any, indices: Any, samples_left: Any) -> list[Any]:
    """Emit AVX-512 code that loads four consecutive samples for each lane.

    The `indices` of all lanes nearly always fall within one window of 32 samples. The code then
    loads the window once and selects from it, which is fast. Otherwise, or if the window would pass
    the end of the array, it loads the lanes one by one. `samples_left` is the number of samples
    from the start of the trace to the end of the array.

    Returns four vectors. Vector k holds the samples at ``tap_base[indices + k]``.

    A lane is one of the `WIDTH` slots of a processor vector, and a tap is one of the four samples
    of a cubic interpolation. `tap_base` is the address one sample before the trace's start.
    """
    # One window serves two taps, so a lane's index plus one must still lie within it.
    last_usable_index = 30
    # The second window starts two samples after the first, so its last sample has this index.
    last_loaded_index = 33

    first_index = builder.extract_element(indices, _INT32(0))
    window_indices = builder.sub(indices, _fill_lanes(builder, first_index))
    # The comparison is unsigned, so a negative index also counts as outside.
    outside = builder.icmp_unsigned(">", window_indices, _INDEX_VECTOR([last_usable_index] * WIDTH))
    all_inside = builder.icmp_unsigned("==", builder.bitcast(outside, _LANE_MASK), _LANE_MASK(0))
    window_end = builder.add(first_index, _INT32(last_loaded_index))
    readable = builder.icmp_signed("<", builder.zext(window_end, samples_left.type), samples_left)

    with builder.if_else(builder.and_(all_inside, readable), likely=True) as (by_window, by_lane):
        with by_window:
            window_taps = []
            for shift in (0, 2):
                lower, upper = _load_window(builder, tap_base, first_index, shift)
                next_indices = builder.add(window_indices, _INDEX_VECTOR([1] * WIDTH))
                window_taps.append(_select_from_window(builder, lower, upper, window_indices))
                window_taps.append(_select_from_window(builder, lower, upper, next_indices))
            branches = [(window_taps, builder.block)]
        with by_lane:
            branches.append((_load_taps_by_lane(builder, tap_base, indices), builder.block))

    # An LLVM "phi" node takes its value from whichever branch was run.
    merged_taps = [builder.phi(_FLOAT_VECTOR) for _ in range(4)]
    for taps, block in branches:
        for merged_tap, tap in zip(merged_taps, taps, strict=True):
            merged_tap.add_incoming(tap, block)
    return merged_taps
