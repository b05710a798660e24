"""Renumber a row's entries and put the hot ones first, four to a vector instruction.

Each four are arranged hot before cold, and stored at both ends of the room that is left. What does not belong at an
end is overwritten later, and the last four fill the room exactly.
"""

from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.fours import vector_of
from hpcopt.kernels.intrinsics import int32
from hpcopt.kernels.jit import cgutils, intrinsic, ir, types

# For each set of hot lanes, the order of the lanes; and that of their halves, which moves float64.
_ORDERS = np.argsort(1 - (np.arange(16)[:, None] >> np.arange(4) & 1), axis=1, kind="stable").astype(np.int32)
_ORDERS_BY_BITS: dict[int, Array] = {
    32: _ORDERS,
    64: (2 * _ORDERS[:, :, None] + np.arange(2, dtype=np.int32)).reshape(16, 8),
}
_PERMUTATIONS = {4: "llvm.x86.avx.vpermilvar.ps", 8: "llvm.x86.avx2.permps"}


@intrinsic
def partition_fours(typing: Any, source: Any, size: Any, hot: Any, indices: Any, values: Any) -> Any:
    """Copy `size` entries, a multiple of 4. Return how many are hot, and the squares of those and of the rest.

    `source` has pointers to the indices, to the values and to each index's new number. Values of None are all 1.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        long, zeros = ir.IntType(64), ir.VectorType(ir.DoubleType(), 4)(None)
        old_indices, old_values, numbers = cgutils.unpack_tuple(builder, arguments[0])
        length, limit = arguments[1], builder.trunc(arguments[2], ir.IntType(32))
        front = cgutils.alloca_once_value(builder, long(0))
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in range(2)]
        with cgutils.for_range_slice(builder, long(0), length, long(4)) as (at, _):
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], True)
            olds = [_load(builder, old_indices, builder.add(at, long(lane))) for lane in range(4)]
            new = vector_of(builder, [_load(builder, numbers, builder.zext(old, long)) for old in olds])
            is_hot = builder.icmp_unsigned("<", new, vector_of(builder, [limit] * 4))
            lanes, first = builder.zext(builder.bitcast(is_hot, ir.IntType(4)), long), builder.load(front)
            last = builder.add(first, builder.sub(builder.sub(length, at), long(4)))
            moved = [(arguments[3], new)]
            if values != types.none:
                four = builder.load(_four_at(builder, old_values, at), align=4)
                moved.append((arguments[4], four := _converted(builder, four, arguments[4].type.pointee)))
                four = _converted(builder, four, ir.DoubleType())
                squares = builder.fmul(four, four)
                for total, choice in zip(sums, ((squares, zeros), (zeros, squares)), strict=True):
                    builder.store(builder.fadd(builder.load(total), builder.select(is_hot, *choice)), total)
            for target, vector in moved:
                arranged = _arranged(context, builder, vector, lanes)
                for place in (first, last):
                    builder.store(arranged, _four_at(builder, target, place), align=4)
            builder.store(builder.add(first, builder.ctpop(lanes)), front)
        totals = [_sum(builder, builder.load(total)) for total in sums]
        return context.make_tuple(builder, signature.return_type, [builder.load(front), *totals])

    result = types.Tuple([types.uint64, types.float64, types.float64])
    return result(source, types.uint64, types.int64, indices, values), build


def _load(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.load(builder.gep(pointer, [at]))


def _four_at(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [at]), ir.VectorType(pointer.type.pointee, 4).as_pointer())


def _converted(builder: Any, four: Any, kind: Any) -> Any:
    convert = builder.fpext if kind == ir.DoubleType() else builder.fptrunc
    return four if four.type.element == kind else convert(four, ir.VectorType(kind, 4))


def _arranged(context: Any, builder: Any, four: Any, lanes: Any) -> Any:
    orders = _ORDERS_BY_BITS[64 if four.type.element == ir.DoubleType() else 32]
    count = orders.shape[1]
    table = context.insert_const_bytes(builder.module, orders.tobytes(), name=f"lane_orders_{count}")
    order = builder.load(
        builder.gep(builder.bitcast(table, ir.VectorType(ir.IntType(32), count).as_pointer()), [lanes]), align=1
    )
    words = builder.bitcast(four, ir.VectorType(ir.FloatType(), count))
    if "+avx2" in context.codegen().magic_tuple()[2]:
        kind = ir.FunctionType(words.type, [words.type, order.type])
        moved = builder.call(cgutils.get_or_insert_function(builder.module, kind, _PERMUTATIONS[count]), [words, order])
    else:
        places = [builder.extract_element(order, int32(lane)) for lane in range(count)]
        moved = vector_of(builder, [builder.extract_element(words, place) for place in places])
    return builder.bitcast(moved, four.type)


def _sum(builder: Any, four: Any) -> Any:
    a, b, c, d = (builder.extract_element(four, int32(lane)) for lane in range(4))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))
