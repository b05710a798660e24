"""Four neighbouring entries of a row or a column in one vector instruction, which spares two in five of their loads.

The compiler would not find these: it vectorises such loops with gathers, which are no faster than loads.
`values` are those of `rows.Rows`, and p is a position in them.
"""

from typing import Any

from hpcopt.kernels.intrinsics import int32
from hpcopt.kernels.jit import cgutils, intrinsic, ir, types


@intrinsic
def four_indices(typing: Any, indices: Any, p: Any) -> Any:
    """Return four uint32 from two loads."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        long = ir.IntType(64)
        words = builder.bitcast(_address(context, builder, indices, *arguments), long.as_pointer())
        found = []
        for k in range(2):
            word = builder.load(builder.gep(words, [long(k)]), align=4)
            found += [builder.and_(word, long(2**32 - 1)), builder.lshr(word, long(32))]
        return context.make_tuple(builder, signature.return_type, found)

    assert indices.dtype == types.uint32
    return types.UniTuple(types.int64, 4)(indices, types.intp), build


@intrinsic
def new_sums(typing: Any) -> Any:
    """Return a pointer to four zeros, which stay in a register of the calling function."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = cgutils.alloca_once_value(builder, _reals()(None))
        return builder.bitcast(sums, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(), build


@intrinsic
def add_products(typing: Any, sums: Any, factors: Any, values: Any, p: Any) -> Any:
    """sums += factors·values[p : p + 4], for `new_sums` and a tuple."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.bitcast(arguments[0], _reals().as_pointer())
        own = vector_of(builder, cgutils.unpack_tuple(builder, arguments[1]))
        builder.store(_plus_product(context, builder, builder.load(place), own, values, *arguments[2:]), place)
        return context.get_dummy_value()

    return types.void(sums, types.UniTuple(types.float64, 4), values, types.intp), build


@intrinsic
def plus_products(typing: Any, old: Any, factors: Any, values: Any, p: Any) -> Any:
    """Return old + factors·values[p : p + 4], for two tuples."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, own = (vector_of(builder, cgutils.unpack_tuple(builder, four)) for four in arguments[:2])
        new = _plus_product(context, builder, start, own, values, *arguments[2:])
        return context.make_tuple(builder, four, [builder.extract_element(new, int32(lane)) for lane in range(4)])

    four = types.UniTuple(types.float64, 4)
    return four(four, four, values, types.intp), build


def vector_of(builder: Any, items: list[Any]) -> Any:
    vector = ir.VectorType(items[0].type, len(items))(ir.Undefined)
    for lane, item in enumerate(items):
        vector = builder.insert_element(vector, item, int32(lane))
    return vector


def _plus_product(context: Any, builder: Any, start: Any, factors: Any, kind: Any, values: Any, p: Any) -> Any:
    if kind.layout == "C":
        first = _address(context, builder, kind, values, p)
        four = builder.load(builder.bitcast(first, ir.VectorType(first.type.pointee, 4).as_pointer()), align=4)
        four = four if kind.dtype == types.float64 else builder.fpext(four, _reals())
        factors = builder.fmul(factors, four, flags=("contract",))
    return builder.fadd(start, factors, flags=("contract",))


def _address(context: Any, builder: Any, kind: Any, array: Any, p: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [p])


def _reals() -> Any:
    return ir.VectorType(ir.DoubleType(), 4)
