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
from numba.extending import overload_method

from hpcopt.kernels.cache import CompileClock, KernelCache

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound=type)

# Sums may be reordered, but NaN and infinity must survive, since they are how divergence shows.
_FAST = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_EXACT = {**_FAST, "fastmath": False}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It runs without the GIL and is cached on disk."""
    return _cached(function, _FAST)


def exact_kernel(function: F) -> F:
    """Like `kernel`, with IEEE arithmetic in the order written."""
    return _cached(function, _EXACT)


def inline(function: F) -> F:
    """Compile a function into the kernels that call it. Python cannot call it."""
    return numba.njit(**_FAST, **_INLINED)(function)


def exact_inline(function: F) -> F:
    """Like `inline`, with IEEE arithmetic in the order written."""
    return numba.njit(**_EXACT, **_INLINED)(function)


def struct(cls: S) -> S:
    """Let kernels call the methods of a NamedTuple, with positional arguments. They are inlined.

    numba tells structs apart by class name, so names are unique in the package. No field shares a method's name.
    """
    for name, member in list(vars(cls).items()):
        if callable(member) and not name.startswith("__") and getattr(member, "__module__", "") == cls.__module__:
            _METHODS[cls, name] = inline(member)
            _dispatch_on_struct(name)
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


def _cached(function: F, options: dict[str, Any]) -> F:
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = store = KernelCache(function, dispatcher.targetctx)
    compile_now = dispatcher.compile

    def compile_once_per_node(signature: Any) -> Any:
        with store.compiling(signature):
            return compile_now(signature)

    dispatcher.compile = compile_once_per_node
    return dispatcher


@cache
def _dispatch_on_struct(name: str) -> None:
    @overload_method(types.BaseNamedTuple, name, jit_options={**_FAST, **_INLINED}, strict=False, prefer_literal=False)
    def resolve(self: Any, *arguments: Any) -> Any:
        method = _METHODS[self.instance_class, name]

        def forward(self: Any, *arguments: Any) -> Any:
            return method(self, *arguments)

        forward.__qualname__ = f"forward_{name}"
        return forward
