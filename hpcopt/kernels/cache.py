"""A disk cache for compiled kernels that is safe on a cluster.

numba's own cache needs numba loaded, misses edits to a callee in another file, and has a shared index file that races
when several ranks compile at once. Here each specialisation is one file, named by a hash of all that went into it.
"""

import fcntl
import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.kernels.linking import Code, module_of
from hpcopt.kernels.location import node_folder, preferred_folder, writable_folder

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"\nfrom (hpcopt[\w.]*) import")
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part", "cpu")
# numba's settings, but for these, may change the code.
_HARMLESS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER")


def cached_code(
    function: Callable[..., Any], signature: str, modules: set[str], compile_now: Callable[[], tuple[Code, bool]]
) -> Code:
    """Return a function's code, which also depends on the sources of `modules`.

    One process of a node compiles it while the others wait to load its work.
    """
    name = _file_name(function, signature, {function.__module__, *modules})
    if name is None:
        return compile_now()[0]
    if code := _loaded(name):
        return code
    with ExitStack() as stack:
        if locks := node_folder():
            with suppress(OSError):
                fcntl.flock(stack.enter_context(open(locks / f"{name}.lock", "w")), fcntl.LOCK_EX)
        if code := _loaded(name):
            return code
        code, portable = compile_now()
        if portable:
            _save(name, code)
        return code


@cache
def version_of(package: str) -> str:
    """Return that of numba or llvmlite, without importing it."""
    return str(module_of(package, "_version").get_versions()["version"])


def _loaded(name: str) -> Code | None:
    for folder in (preferred_folder, node_folder):
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            if path := folder():
                return Code(*pickle.loads((path / name).read_bytes()))
    return None


def _save(name: str, code: Code) -> None:
    if folder := writable_folder():
        partial = folder / f"{os.urandom(16).hex()}.partial"
        try:
            partial.write_bytes(pickle.dumps(tuple(code)))
            os.replace(partial, folder / name)
        except OSError:
            partial.unlink(missing_ok=True)


def _file_name(function: Callable[..., Any], signature: str, modules: set[str]) -> str | None:
    if not all(module.startswith("hpcopt.") for module in modules):
        return None
    sources = {digest for module in (*modules, "hpcopt.kernels.compiler") for digest in _compiled_sources(module, True)}
    key = repr((function.__module__, function.__qualname__, signature, sorted(sources), _platform()))
    return f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"


@cache
def _platform() -> str:
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] not in _HARMLESS)
    versions = version_of("numba"), version_of("llvmlite"), np.__version__, sys.version
    return repr((versions, settings, platform.machine(), _processor()))


def _processor() -> list[str]:
    """Describe the first one. Where the system does not, code is shared with no other node."""
    facts: list[str] = []
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.isspace() and facts:
                break
            facts += [line] * (line.partition(":")[0].strip() in _PROCESSOR_FACTS)
    return facts or [platform.node()]


@cache
def _compiled_sources(module: str, compiled: bool = False) -> frozenset[str]:
    """Return digests of a module that holds compiled code, and of all such modules that it imports.

    A loss's module shows no sign of it, since its caller compiles it, so that caller says that it is `compiled`.
    """
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.exists() else b""
    if not (compiled or b"hpcopt.kernels" in source):
        return frozenset()
    imported = [_compiled_sources(name.decode()) for name in _IMPORT.findall(b"\n" + source)]
    return frozenset([hashlib.sha256(source).hexdigest()]).union(*imported)
