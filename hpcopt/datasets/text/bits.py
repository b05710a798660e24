"""Machine operations for the parsers. Loads are checked only under NUMBA_BOUNDSCHECK."""

import sys
from typing import Any

from hpcopt.kernels.jit import cgutils, intrinsic, ir, types


def _load(context: Any, builder: Any, signature: Any, arguments: Any, size: int) -> Any:
    text = context.make_array(signature.args[0])(context, builder, arguments[0])
    at = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for position in (at, builder.add(at, at.type(size - 1))):
            cgutils.do_boundscheck(context, builder, position, text.nitems)
    return builder.load(builder.bitcast(builder.gep(text.data, [at]), ir.IntType(8 * size).as_pointer()), align=1)


@intrinsic
def byte_at(typing: Any, text: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(_load(context, builder, signature, arguments, 1), ir.IntType(64))

    return types.int64(text, at), build


@intrinsic
def eight_bytes_at(typing: Any, text: Any, at: Any) -> Any:
    """Return text[at : at + 8] as one word, with the first byte lowest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _load(context, builder, signature, arguments, 8)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return types.uint64(text, at), build


@intrinsic
def trailing_zeros(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, words: builder.cttz(words[0], cgutils.false_bit)


@intrinsic
def leading_zeros(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, words: builder.ctlz(words[0], cgutils.false_bit)


@intrinsic
def high_product(typing: Any, left: Any, right: Any) -> Any:
    """Return the upper 64 bits of a 128-bit product."""

    def build(context: Any, builder: Any, signature: Any, words: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(words[0], wide), builder.zext(words[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), build


@intrinsic
def float_from_bits(typing: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda context, builder, _, words: builder.bitcast(words[0], ir.DoubleType())
