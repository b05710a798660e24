"""The four ways in which hpcopt compiles a function.

Compiled code neither allocates nor counts references: a count is an atomic write that all threads share.
Callers pass in scratch arrays. Import compiled code by `from hpcopt.x.y import name`, which the cache follows.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
from numba.core import types
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import infer_getattr, lower_builtin

from hpcopt.kernels.cache import KernelCache
from hpcopt.kernels.clock import CompileClock

R = TypeVar("R")
S = TypeVar("S", bound=type)

# Sums may be reordered, but NaN and infinity must survive, since they are how divergence shows.
_FAST = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_EXACT = {**_FAST, "fastmath": False}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a function that Python calls. It runs without the GIL and is cached on disk."""
    return _cached(function, _FAST)


def exact_kernel(function: Callable[..., R]) -> Callable[..., R]:
    """Like `kernel`, with IEEE arithmetic in the order written."""
    return _cached(function, _EXACT)


def inline(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a function into the kernels that call it. Python cannot call it."""
    return numba.njit(**_FAST, **_INLINED)(function)


def exact_inline(function: Callable[..., R]) -> Callable[..., R]:
    """Like `inline`, with IEEE arithmetic in the order written."""
    return numba.njit(**_EXACT, **_INLINED)(function)


def struct(cls: S) -> S:
    """Let kernels call the methods of a NamedTuple, with positional arguments. They are inlined.

    numba tells structs apart by class name, so names are unique in the package.
    """
    for name, member in list(vars(cls).items()):
        if callable(member) and not name.startswith("__") and getattr(member, "__module__", "") == cls.__module__:
            _METHODS[cls, name] = _method_template(cls, name, inline(member))
    return cls


@cache
def address_of(function: Callable[..., Any], signature: Any, users: bool = False) -> int:
    """Compile a C function and return its address, for `intrinsics.call`.

    Kernels reach losses and users' functions by address, so that each kernel compiles once for all of them.
    Code that calls a user's (`users`) may allocate, and is not cached.
    """
    options = {"error_model": "numpy"} if users else dict(_FAST)
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
    store = KernelCache(function, cpu_target.target_context)
    if not users:
        compiled._cache = store
    with CompileClock.running() if users else store.compiling(signature):
        compiled.compile()
    _KEPT_ALIVE.append(compiled)
    return int(compiled.address)


_METHODS: dict[tuple[type, str], Any] = {}
_KEPT_ALIVE: list[CFunc] = []


def _cached(function: Callable[..., R], options: dict[str, Any]) -> Callable[..., R]:
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = store = KernelCache(function, dispatcher.targetctx)
    compile_now = dispatcher.compile

    def compile_once_per_node(signature: Any) -> Any:
        with store.compiling(signature):
            return compile_now(signature)

    dispatcher.compile = compile_once_per_node
    return dispatcher


class _MethodCall(AbstractTemplate):
    """Types a call of `method`, which a subclass sets."""

    def generic(self, arguments: Any, keywords: Any) -> Any:
        plain = tuple(types.unliteral(argument) for argument in (self.this, *arguments))
        return types.Dispatcher(self.method).get_call_type(self.context, plain, keywords).as_method()


def _method_template(cls: type, name: str, method: Any) -> type:
    @lower_builtin((cls, name), types.BaseNamedTuple, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        call = context.get_function(types.Dispatcher(method), signature)
        context.add_linking_libs(getattr(call, "libs", ()))
        return call(builder, arguments)

    return type(f"{cls.__name__}_{name}", (_MethodCall,), {"key": (cls, name), "method": staticmethod(method)})


@infer_getattr
class _StructMethods(AttributeTemplate):
    key = types.BaseNamedTuple

    def generic_resolve(self, owner: Any, name: str) -> Any:
        if (owner.instance_class, name) not in _METHODS:
            return None
        return types.BoundFunction(_METHODS[owner.instance_class, name], owner)
