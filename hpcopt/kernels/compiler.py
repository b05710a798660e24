"""What hpcopt asks of numba. A process imports this only when the cache lacks some code."""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba.core import types
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from numba.core.sigutils import normalize_signature
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_builtin

from hpcopt.kernels.linking import Code

_METHODS: dict[tuple[type, str], Any] = {}
_KEPT_ALIVE: list[object] = []


def function_type(function: Callable[..., Any], options: dict[str, Any] | None) -> Any:
    """Return numba's type for a function to compile with these options, or without any for an intrinsic."""
    _KEPT_ALIVE.append(declared := intrinsic(function) if options is None else numba.njit(**options)(function))
    if options is not None:
        return types.Dispatcher(declared)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(declared)


def kernel_code(kind: Any, arguments: tuple[Any, ...]) -> tuple[Code, bool]:
    """Compile for the types of these arguments. Also say whether the code would work in another process."""
    signature = tuple(kind.dispatcher.typeof_pyval(argument) for argument in arguments)
    kind.dispatcher.compile(signature)
    result = kind.dispatcher.overloads[signature]
    assert not result.environment.consts, f"{result.fndesc.qualname} needs Python objects"
    return _code(result.library, result.fndesc.llvm_cpython_wrapper_name, result.fndesc.env_name)


def c_function(function: Callable[..., Any], signature: str, options: dict[str, Any]) -> CFunc:
    _KEPT_ALIVE.append(compiled := CFunc(function, normalize_signature(signature), locals={}, options=dict(options)))
    compiled.compile()
    return compiled


def c_function_code(function: Callable[..., Any], signature: str, options: dict[str, Any]) -> tuple[Code, bool]:
    compiled = c_function(function, signature, options)
    return _code(compiled._library, compiled.native_name, "")


def link_by_llvm(code: Code) -> int:
    """Return the address of the code's entry, on any processor."""
    cpu_target.target_context.refresh()  # tells LLVM where numba's helpers are
    machine = binding.Target.from_default_triple().create_target_machine(jit=True)
    _KEPT_ALIVE.append(engine := binding.create_mcjit_compiler(binding.parse_assembly(""), machine))
    engine.add_object_file(binding.ObjectFileRef.from_data(code.binary))
    engine.finalize_object()
    if code.environment:
        ctypes.c_void_p.from_address(engine.get_global_value_address(code.environment)).value = id(None)
    return int(engine.get_function_address(code.entry))


def add_method(cls: type, name: str, method: Any) -> None:
    """Let compiled code call a NamedTuple's method, whose `function_type` is given."""

    @lower_builtin((cls, name), types.BaseNamedTuple, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        call = context.get_function(method, signature)
        context.add_linking_libs(getattr(call, "libs", ()))
        return call(builder, arguments)

    _METHODS[cls, name] = type(f"{cls.__name__}_{name}", (_MethodCall,), {"key": (cls, name), "method": method})


def _code(library: Any, entry: str, environment: str) -> tuple[Code, bool]:
    return Code(library._get_compiled_object(), entry, environment), not library.has_dynamic_globals


class _MethodCall(AbstractTemplate):
    """Types a call of `method`, which a subclass sets."""

    def generic(self, arguments: Any, keywords: Any) -> Any:
        plain = tuple(types.unliteral(argument) for argument in (self.this, *arguments))
        return self.method.get_call_type(self.context, plain, keywords).as_method()


@infer_getattr
class _StructMethods(AttributeTemplate):
    key = types.BaseNamedTuple

    def generic_resolve(self, owner: Any, name: str) -> Any:
        if (owner.instance_class, name) not in _METHODS:
            return None
        return types.BoundFunction(_METHODS[owner.instance_class, name], owner)
