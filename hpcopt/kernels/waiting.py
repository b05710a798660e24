"""Wait for another thread inside compiled code."""

from typing import Any

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import atomic_load, sleep_microseconds
from hpcopt.kernels.jit import cgutils, inline, intrinsic, ir, types

_SPINS, _YIELDS = 2000, 200


@intrinsic
def _yield_cpu(typing: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.void(), build


@inline
def wait_for(counter: Array, wanted: int) -> None:
    """Return once counter[0] ≥ wanted. Spin, then yield, then sleep: whoever must raise it may need this CPU."""
    tries = 0
    while atomic_load(counter, 0) < wanted:
        tries += 1
        if tries > _SPINS + _YIELDS:
            sleep_microseconds(50)
        elif tries > _SPINS:
            _yield_cpu()
