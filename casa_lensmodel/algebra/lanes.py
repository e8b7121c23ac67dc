"""Vectors that fill a processor's registers, as values in compiled code.

numba vectorises only simple loops, and cannot keep a block of sums in registers. These vectors add,
subtract and multiply with each other and with numbers. A position `at` counts elements from the
start of a contiguous array, and is not checked.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config
from numba.extending import models, overload, register_model

from ..compiling import compiled

# numba keeps compiled code apart by these features. LLVM splits a vector that is too wide.
_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
_INT32 = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which mypy cannot know


class _Lanes(types.Type):
    def __init__(self, dtype: Any, registers: int) -> None:
        self.dtype, self.count = dtype, registers * 8 * REGISTER_BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype} x {self.count})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(picks)), list(picks)))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, count: int) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    vector = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(first, vector.as_pointer())


def _converted(context: Any, builder: Any, value: Any, old: Any, new: Any) -> Any:
    if old == new:
        return value
    convert = builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc
    return convert(value, ir.VectorType(context.get_value_type(new), value.type.count))


def _zeros(registers: int) -> Any:
    def typed(_: Any, array: Any) -> Any:
        kind = _Lanes(array.dtype, registers)
        return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)

    return intrinsic(typed)


# Zeros of an array's precision, in one register or in two.
narrow, wide = _zeros(1), _zeros(2)


@intrinsic
def width(_: Any, like: Any) -> Any:
    """The number of lanes."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.count)


@intrinsic
def load(_: Any, like: Any, array: Any, at: Any) -> Any:
    """A vector of the width and precision of `like`."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        value = builder.load(
            _pointer(context, builder, array, given[1], given[2], like.count), align=4
        )
        return _converted(context, builder, value, array.dtype, like.dtype)

    return like(like, array, types.intp), build


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        value = _converted(context, builder, given[2], vector.dtype, array.dtype)
        builder.store(
            value, _pointer(context, builder, array, given[0], given[1], vector.count), align=4
        )

    return types.void(array, types.intp, vector), build


@intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """array[at], with no test for a negative index."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        data = context.make_array(array)(context, builder, given[0]).data
        return builder.load(builder.gep(data, [given[1]]))

    return array.dtype(array, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to read that place into the cache. It may lie outside the array."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        place = builder.bitcast(
            _pointer(context, builder, array, given[0], given[1], 1), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [place, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.intp), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        value = given[0]
        while (half := value.type.count // 2) > 0:
            parts = (_shuffle(builder, value, value, range(k, k + half)) for k in (0, half))
            value = builder.fadd(*parts)
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), build


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, to_step: Any) -> Any:
    """Copy a square of narrow vectors, `step` apart, with rows and columns exchanged."""
    count = _Lanes(source.dtype, 1).count

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        def places(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            starts = (builder.add(first, builder.mul(apart, apart.type(k))) for k in range(count))
            return [_pointer(context, builder, kind, array, start, count) for start in starts]

        rows, half = [builder.load(at, align=4) for at in places(source, *given[:3])], count // 2
        zips = [[start + k // 2 + k % 2 * count for k in range(count)] for start in (0, half)]
        for _ in range(count.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [_shuffle(builder, a, b, picks) for a, b in pairs for picks in zips]
        for row, place in zip(rows, places(target, *given[3:]), strict=True):
            builder.store(row, place, align=4)

    whole = types.intp
    return types.void(source, whole, whole, target, whole, whole), build


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(
        given[0], cgutils.true_bit
    )


def _binary(emit: Any) -> Any:
    """An operation on two vectors, or on a vector and a number."""

    def typed(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _Lanes) else b

        def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
            def spread(value: Any, its: Any) -> Any:
                if its == kind:
                    return value
                empty = ir.Constant(context.get_value_type(kind), None)
                number = context.cast(builder, value, its, kind.dtype)
                first = builder.insert_element(empty, number, _INT32(0))
                return _shuffle(builder, first, first, [0] * kind.count)

            return emit(builder, spread(given[0], a), spread(given[1], b))

        return kind(a, b), build

    return intrinsic(typed)


def _overload(symbol: Any, instruction: str) -> None:
    operation = _binary(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    @overload(symbol, jit_options={"forceinline": True})
    def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        if isinstance(a, _Lanes) or isinstance(b, _Lanes):
            return lambda a, b: operation(a, b)
        return None


for _symbol, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul")):
    _overload(getattr(operator, _symbol), _instruction)
    _overload(getattr(operator, "i" + _symbol), _instruction)

maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# 1 in the lanes where a < b, and 0 in the others.
below = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type))


def large_aligned(size: int, like: np.ndarray) -> np.ndarray:
    """An empty array of the type of `like`, in which no vector straddles two cache lines."""
    spare = np.empty(size + REGISTER_BYTES, like.dtype)
    skip = -np.int64(spare.ctypes.data) % REGISTER_BYTES // spare.itemsize
    return spare[skip : skip + size]


# The same for compiled code. numpy asks for huge pages, which are quicker to get; numba does not.
aligned = compiled(large_aligned)
