"""The ways in which hpcopt compiles a function. numba is imported only when the cache lacks some code.

Compiled code makes no arrays and counts no references: a count is an atomic write that all threads share.
Callers pass in scratch arrays. Import compiled code by `from hpcopt.x.y import name`, which the cache follows.
"""

import importlib
import threading
from collections.abc import Callable, Iterator
from functools import cache, cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

from hpcopt.kernels.cache import cached_code
from hpcopt.kernels.clock import CompileClock
from hpcopt.kernels.linking import Code, link, python_function

R = TypeVar("R")
S = TypeVar("S", bound=type)

# Sums may be reordered, but NaN and infinity must survive, since they are how divergence shows.
_FAST = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_EXACT = {**_FAST, "fastmath": False}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_CALLED = {"nogil": True, "no_cfunc_wrapper": True, "forceinline": False}  # or it would be inherited from a caller
_ARRAY = np.ndarray
_LOADING = threading.RLock()
_NEW_STRUCTS: list[type] = []


class _LateModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


# For the bodies of intrinsics.
ir, cgutils, types = map(_LateModule, ("llvmlite.ir", "numba.core.cgutils", "numba.core.types"))


def kernel(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a function that Python calls, with positional arguments. It runs without the GIL and is cached."""
    return _Kernel(function, _FAST | _CALLED)


def exact_kernel(function: Callable[..., R]) -> Callable[..., R]:
    """Like `kernel`, with IEEE arithmetic in the order written."""
    return _Kernel(function, _EXACT | _CALLED)


def inline(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a function into the kernels that call it. Python cannot call it."""
    return cast(Callable[..., R], _Compiled(function, _FAST | _INLINED))


def exact_inline(function: Callable[..., R]) -> Callable[..., R]:
    """Like `inline`, with IEEE arithmetic in the order written."""
    return cast(Callable[..., R], _Compiled(function, _EXACT | _INLINED))


def viewing(function: Callable[..., R]) -> Callable[..., R]:
    """Like `inline`, for one that returns a view. numba wants to count its references, of which it finds none."""
    return cast(Callable[..., R], _Compiled(function, _FAST | _INLINED | {"_nrt": True}))


def intrinsic(function: Callable[..., Any]) -> Any:
    """Like numba's `intrinsic`."""
    return _Compiled(function, None)


def struct(cls: S) -> S:
    """Let kernels call the methods of a NamedTuple, with positional arguments. They are inlined.

    numba tells structs apart by class name, so names are unique in the package.
    """
    _NEW_STRUCTS.append(cls)
    return cls


def code_for(function: Callable[..., R], *arguments: Any) -> Callable[..., R]:
    """Return a kernel's code for the types of these arguments. It is quicker to call, since it does not check them."""
    return cast(_Kernel, function).code_for(arguments)


@cache
def address_of(function: Callable[..., Any], signature: str, users: bool = False) -> int:
    """Compile a C function and return its address, for `intrinsics.call`.

    Kernels reach losses and users' functions by address, so that each kernel compiles once for all of them.
    Code that calls a user's (`users`) may allocate, and is not cached.
    """
    with CompileClock.running(), _LOADING:
        if users:
            return int(_compiler().c_function(function, signature, {"error_model": "numpy"}).address)
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        modules = {one.__module__ for one in enclosed if isinstance(one, _Compiled)}
        code = cached_code(
            function, signature, modules, lambda: _compiler().c_function_code(function, signature, _FAST)
        )
        return _linked(code)


class _Compiled:
    """A function that compiled code can call."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any] | None) -> None:
        update_wrapper(self, function)  # type: ignore[arg-type]
        self._function, self._options = function, options

    @cached_property
    def _numba_type_(self) -> Any:
        return _compiler().function_type(self._function, self._options)


class _Kernel(_Compiled):
    """One that Python can call too."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, options)
        self._by_kinds: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self._by_signature: dict[str, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return (self._by_kinds.get(_kinds(arguments)) or self.code_for(arguments))(*arguments)

    def code_for(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        kinds = _kinds(arguments)
        if (compiled := self._by_kinds.get(kinds)) is None:
            with CompileClock.running(), _LOADING:
                compiled = self._by_kinds[kinds] = self._compiled_for(arguments)
        return compiled

    def _compiled_for(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if (signature := _signature(arguments)) not in self._by_signature:
            function, modules = self._function, set(_struct_modules(arguments))
            code = cached_code(
                function, signature, modules, lambda: _compiler().kernel_code(self._numba_type_, arguments)
            )
            self._by_signature[signature] = python_function(function.__name__, _linked(code))
        return self._by_signature[signature]


def _kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return quickly what settles the `_signature`."""
    kinds: list[Any] = []
    for value in values:
        if (kind := type(value)) is int or kind is float:
            kinds += (kind,)
        elif kind is _ARRAY or isinstance(value, _ARRAY):
            kinds += value.dtype, value.ndim, value.flags.num
        else:
            kinds += kind, isinstance(value, tuple) and _kinds(value)
    return tuple(kinds)


def _signature(value: Any) -> str:
    """Name all that numba's type for a value holds."""
    if isinstance(value, np.ndarray):
        layout = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
        return f"{value.dtype.str}[{value.ndim}{layout}{'' if value.flags.writeable else ' readonly'}]"
    if isinstance(value, tuple):
        return f"{type(value).__module__}.{type(value).__qualname__}({', '.join(map(_signature, value))})"
    if isinstance(value, int | float | np.generic):
        return np.asarray(value).dtype.str
    if value is None:
        return "None"
    raise TypeError(f"a kernel cannot take {type(value).__name__}")


def _struct_modules(values: tuple[Any, ...]) -> Iterator[str]:
    for value in values:
        if isinstance(value, tuple):
            yield from [type(value).__module__] * hasattr(value, "_fields")
            yield from _struct_modules(value)


def _linked(code: Code) -> int:
    return link(code) or _compiler().link_by_llvm(code)


def _compiler() -> Any:
    from hpcopt.kernels import compiler

    while _NEW_STRUCTS:
        cls = _NEW_STRUCTS.pop()
        for name, member in vars(cls).items():
            if callable(member) and not name.startswith("__") and getattr(member, "__module__", "") == cls.__module__:
                compiler.add_method(cls, name, compiler.function_type(member, _FAST | _INLINED))
    return compiler
