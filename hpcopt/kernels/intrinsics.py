"""Machine operations that numba lacks: atomics, prefetch and calls by address. Indices are not wrapped or checked."""

import time
from typing import Any

from hpcopt.kernels.jit import cgutils, intrinsic, ir, types


def int32(value: int) -> Any:
    return ir.IntType(32)(value)


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of array[index], for the first two arguments. The index is an integer or a tuple."""
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        typed = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index_type.types, strict=True))
    else:
        typed = [(arguments[1], index_type)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in typed]
    array = context.make_array(array_type)(context, builder, arguments[0])
    return cgutils.get_item_pointer(context, builder, array_type, array, indices, wraparound=False)


@intrinsic
def atomic_add(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Add to array[index] atomically and return what it held before."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        amount = context.cast(builder, arguments[2], value, array.dtype)
        operation = "fadd" if isinstance(array.dtype, types.Float) else "add"
        return builder.atomic_rmw(operation, _element(context, builder, signature, arguments), amount, "monotonic")

    return array.dtype(array, index, value), build


@intrinsic
def atomic_load(typing: Any, array: Any, index: Any) -> Any:
    """Read array[index], and see all that was written before it was stored."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            _element(context, builder, signature, arguments), "acquire", array.dtype.bitwidth // 8
        )

    return array.dtype(array, index), build


@intrinsic
def atomic_store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write array[index] after all earlier writes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = context.cast(builder, arguments[2], value, array.dtype)
        builder.store_atomic(stored, _element(context, builder, signature, arguments), "release", stored_size)
        return context.get_dummy_value()

    stored_size = array.dtype.bitwidth // 8
    return types.void(array, index, value), build


@intrinsic
def compare_and_swap(typing: Any, array: Any, index: Any, expected: Any, value: Any) -> Any:
    """Set array[index] to `value` if it holds exactly `expected`, and say whether it did."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.IntType(array.dtype.bitwidth)
        old = builder.bitcast(context.cast(builder, arguments[2], expected, array.dtype), bits)
        new = builder.bitcast(context.cast(builder, arguments[3], value, array.dtype), bits)
        place = builder.bitcast(_element(context, builder, signature, arguments), bits.as_pointer())
        return builder.extract_value(builder.cmpxchg(place, old, new, "acq_rel", "monotonic"), 1)

    return types.boolean(array, index, expected, value), build


def _prefetcher(for_writing: bool) -> Any:
    def typed(typing: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = ir.IntType(8).as_pointer()
            kind = ir.FunctionType(ir.VoidType(), [address, *[ir.IntType(32)] * 3])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            place = builder.bitcast(_element(context, builder, signature, arguments), address)
            builder.call(function, [place, int32(int(for_writing)), int32(3), int32(1)])
            return context.get_dummy_value()

        return types.void(array, index), build

    return intrinsic(typed)


# Start loading the cache line of array[index]. An index out of range is harmless.
prefetch = _prefetcher(False)
# The same, and take the line from other cores, so that an atomic add need not wait for that.
prefetch_to_write = _prefetcher(True)


@intrinsic
def keep_loop_plain(typing: Any) -> Any:
    """Keep the compiler from vectorising or unrolling the enclosing loop.

    Over a sparse row, gathers are no faster than loads, and each remainder loop is one more mispredicted branch.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], True)
        return context.get_dummy_value()

    return types.void(), build


@intrinsic
def pointer_to(typing: Any, array: Any, index: Any) -> Any:
    """Return the address of array[index], to pass to `call`."""
    return types.CPointer(array.dtype)(array, index), _element


@intrinsic
def ahead_by(typing: Any, pointer: Any, count: Any) -> Any:
    """Return the address of pointer[count]."""
    return pointer(pointer, types.intp), lambda context, builder, _, values: builder.gep(values[0], [values[1]], True)


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, in one instruction where the processor has it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64"), arguments)

    return types.float64(types.float64, types.float64, types.float64), build


@intrinsic
def add_scaled(typing: Any, target: Any, scale: Any, source: Any, count: Any) -> Any:
    """target[:count] += scale·source[:count], for two pointers to float64: four at a time, then two, then one.

    For the few classes of one feature, the compiler's own vector loop would never leave its scalar remainder.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = context.cast(builder, arguments[1], scale, types.float64)
        length = context.cast(builder, arguments[3], count, types.intp)

        def add_at(offset: Any, lanes: int) -> None:
            vector = ir.VectorType(ir.DoubleType(), lanes)
            to, of = (builder.bitcast(builder.gep(arguments[k], [offset]), vector.as_pointer()) for k in (0, 2))
            factors = vector(ir.Undefined)
            for lane in range(lanes):
                factors = builder.insert_element(factors, factor, int32(lane))
            product = builder.fmul(factors, builder.load(of, align=8), flags=("contract",))
            builder.store(builder.fadd(builder.load(to, align=8), product, flags=("contract",)), to, align=8)

        with cgutils.for_range_slice(
            builder, length.type(0), builder.and_(length, length.type(-4)), length.type(4)
        ) as (offset, _):
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], True)
            add_at(offset, 4)
        for lanes in (2, 1):
            with builder.if_then(builder.icmp_signed("!=", builder.and_(length, length.type(lanes)), length.type(0))):
                add_at(builder.and_(length, length.type(-2 * lanes)), lanes)
        return context.get_dummy_value()

    return types.void(target, scale, source, count), build


@intrinsic
def integers_at(typing: Any, address: Any) -> Any:
    """Return a pointer to the int64 array at `address`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())

    return types.CPointer(types.int64)(address), build


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns a float64. The tuple's types must be exactly its own."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

    return types.float64(address, arguments), build


@intrinsic
def seconds_now(typing: Any) -> Any:
    """Read the monotonic clock."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, real = ir.IntType(64), ir.DoubleType()
        reading = cgutils.alloca_once(builder, ir.LiteralStructType([word, word]))
        kind = ir.FunctionType(ir.IntType(32), [ir.IntType(32), reading.type])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "clock_gettime"),
            [int32(time.CLOCK_MONOTONIC), reading],
        )
        whole, nano = (builder.sitofp(builder.extract_value(builder.load(reading), k), real) for k in (0, 1))
        return builder.fadd(whole, builder.fmul(nano, real(1e-9)))

    return types.float64(), build


@intrinsic
def sleep_microseconds(typing: Any, microseconds: Any) -> Any:
    """Give up the CPU for a moment."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.IntType(32), [ir.IntType(32)]), "usleep"
        )
        builder.call(function, [context.cast(builder, arguments[0], microseconds, types.int32)])
        return context.get_dummy_value()

    return types.void(microseconds), build
