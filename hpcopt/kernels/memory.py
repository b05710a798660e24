"""The C library's heap, for compiled code that cannot know how much it must keep. Addresses are int64."""

from typing import Any

from hpcopt.kernels.jit import cgutils, intrinsic, ir, types


@intrinsic
def allocate(typing: Any, size: Any) -> Any:
    """Return the address of `size` bytes, or 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(cgutils.voidptr_t, [cgutils.intp_t])
        block = builder.call(cgutils.get_or_insert_function(builder.module, kind, "malloc"), arguments)
        return builder.ptrtoint(block, ir.IntType(64))

    return types.int64(types.intp), build


@intrinsic
def free(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        block = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "free"), [block])
        return context.get_dummy_value()

    return types.void(types.int64), build


@intrinsic
def array_at(typing: Any, address: Any, size: Any, element: Any) -> Any:
    """Return a view of `size` numbers. `element` is their type, such as np.uint32."""
    kind = types.Array(element.dtype, 1, "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, stored = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        data = builder.inttoptr(arguments[0], stored.as_pointer())
        step = context.get_constant(types.intp, context.get_abi_sizeof(stored))
        context.populate_array(array, data=data, shape=[arguments[1]], strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return kind(types.int64, types.intp, element), build
