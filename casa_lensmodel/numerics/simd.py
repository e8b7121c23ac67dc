"""SIMD vectors, which fill a processor's registers, as values in compiled code.

numba vectorises only simple loops, and cannot keep a block of sums in registers. These vectors add,
subtract and multiply with each other and with numbers. A lane is one element of a vector. A
position `at` counts elements from the start of a contiguous array, and is not checked.

Each `@intrinsic` gets the numba types of its arguments, and returns a signature and a function that
builds the LLVM code. Its docstring describes the call in compiled code.
"""

from __future__ import annotations

import operator
import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config
from numba.extending import models, overload, register_model

from casa_lensmodel.numerics.compiling import compiled

# numba caches compiled code apart for each set of features.
# LLVM splits a vector that is too wide for the processor.
_CONFIGURED_FEATURES = getattr(config, "CPU_FEATURES", None)
_FEATURES = (
    codegen.get_host_cpu_features() if _CONFIGURED_FEATURES is None else _CONFIGURED_FEATURES
)
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
if os.environ.get("NUMBA_CACHE_DIR"):
    # CI asks for the other width, 32 or 64. numba's cache cannot tell them apart, hence the folder.
    REGISTER_BYTES = int(os.environ.get("LENSMODEL_REGISTER_BYTES", REGISTER_BYTES))
_INT32 = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which mypy cannot know


class _VectorType(types.Type):
    """The numba type of a vector of `dtype` that fills a number of `registers`."""

    def __init__(self, dtype: Any, registers: int) -> None:
        self.dtype = dtype
        self.count = registers * 8 * REGISTER_BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype} x {self.count})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """The representation of a `_VectorType` in LLVM."""

    def __init__(self, manager: Any, kind: _VectorType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _shuffle(builder: Any, a: Any, b: Any, indices: Any) -> Any:
    """Emit a vector of the lanes at `indices`, which count through `a` and then `b`."""
    return builder.shuffle_vector(
        a, b, ir.Constant(ir.VectorType(_INT32, len(indices)), list(indices))
    )


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, count: int) -> Any:
    """Emit a pointer to a vector of `count` lanes at position `at` of an array of type `kind`."""
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(first, vector.as_pointer())


def _converted(context: Any, builder: Any, value: Any, old: Any, new: Any) -> Any:
    """Emit the conversion of a vector from the precision `old` to `new`."""
    if old == new:
        return value
    convert = builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc
    return convert(value, ir.VectorType(context.get_value_type(new), value.type.count))


def _zeros(registers: int) -> Any:
    """Return an intrinsic that gives zeros of an array's precision, in that many registers."""

    def typed(_: Any, array: Any) -> Any:
        kind = _VectorType(array.dtype, registers)
        return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)

    return intrinsic(typed)


# narrow(array) and wide(array) are zeros of the array's precision, in one register and in two.
narrow = _zeros(1)
wide = _zeros(2)


@intrinsic
def width(_: Any, like: Any) -> Any:
    """Return the number of lanes of the vector `like`."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.count)


@intrinsic
def load(_: Any, like: Any, array: Any, at: Any) -> Any:
    """Return the vector at position `at` of `array`, with the width and precision of `like`."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value = builder.load(
            _pointer(context, builder, array, args[1], args[2], like.count), align=4
        )
        return _converted(context, builder, value, array.dtype, like.dtype)

    return like(like, array, types.intp), build


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write `vector` at position `at` of `array`, in the array's precision."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        value = _converted(context, builder, args[2], vector.dtype, array.dtype)
        builder.store(
            value, _pointer(context, builder, array, args[0], args[1], vector.count), align=4
        )

    return types.void(array, types.intp, vector), build


@intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """Return array[at], with no test for a negative index."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return array.dtype(array, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to read position `at` into the cache. It may lie outside the array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        place = builder.bitcast(
            _pointer(context, builder, array, args[0], args[1], 1), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The flags ask for a read, kept in every level of the cache, of data.
        builder.call(hint, [place, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.intp), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value = args[0]
        while value.type.count > 1:
            half = value.type.count // 2
            parts = (_shuffle(builder, value, value, range(k, k + half)) for k in (0, half))
            value = builder.fadd(*parts)
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), build


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, to_step: Any) -> Any:
    """Copy a square of narrow vectors from `source` to `target`, with rows and columns exchanged.

    Its rows start at `at` and lie `step` apart in the source; `to` and `to_step` are the target's.
    """
    count = _VectorType(source.dtype, 1).count

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        def row_pointers(kind: Any, array: Any, first: Any, stride: Any) -> list[Any]:
            starts = (builder.add(first, builder.mul(stride, stride.type(k))) for k in range(count))
            return [_pointer(context, builder, kind, array, start, count) for start in starts]

        rows = [builder.load(pointer, align=4) for pointer in row_pointers(source, *args[:3])]
        # Interleaving the upper rows with the lower ones log2(count) times transposes them.
        half = count // 2
        interleavings = [
            [start + k // 2 + k % 2 * count for k in range(count)] for start in (0, half)
        ]
        for _ in range(count.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [_shuffle(builder, a, b, indices) for a, b in pairs for indices in interleavings]
        for row, pointer in zip(rows, row_pointers(target, *args[3:]), strict=True):
            builder.store(row, pointer, align=4)

    index = types.intp
    return types.void(source, index, index, target, index, index), build


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of the lowest bit that is set in a word other than 0."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), build


def _binary(emit: Any) -> Any:
    """Return an intrinsic for an operation on two vectors, or on a vector and a number."""

    def typed(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _VectorType) else b

        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            def as_vector(value: Any, operand_type: Any) -> Any:
                if operand_type == kind:
                    return value
                empty = ir.Constant(context.get_value_type(kind), None)
                number = context.cast(builder, value, operand_type, kind.dtype)
                first = builder.insert_element(empty, number, _INT32(0))
                return _shuffle(builder, first, first, [0] * kind.count)

            return emit(builder, as_vector(args[0], a), as_vector(args[1], b))

        return kind(a, b), build

    return intrinsic(typed)


def _overload(symbol: Any, instruction: str) -> None:
    """Make the Python operator `symbol` emit an LLVM `instruction` when it meets a vector."""
    operation = _binary(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    @overload(symbol, jit_options={"forceinline": True})
    def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        if isinstance(a, _VectorType) or isinstance(b, _VectorType):
            return lambda a, b: operation(a, b)
        return None


for _symbol, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul")):
    _overload(getattr(operator, _symbol), _instruction)
    _overload(getattr(operator, "i" + _symbol), _instruction)

# maximum(a, b) holds the larger value in each lane.
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# below(a, b) holds 1 in the lanes where a < b, and 0 in the others.
below = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type))


def large_aligned(size: int, like: np.ndarray) -> np.ndarray:
    """Return an empty array of the type of `like`, in which no vector straddles two cache lines."""
    buffer = np.empty(size + REGISTER_BYTES, like.dtype)
    skip = -np.int64(buffer.ctypes.data) % REGISTER_BYTES // buffer.itemsize
    return buffer[skip : skip + size]


# This is the same for compiled code. Large arrays are better made by numpy, which asks for huge
# pages. Those are quicker to get, and numba does not ask for them.
aligned = compiled(large_aligned)
