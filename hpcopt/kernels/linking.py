"""Make compiled code callable without numba or LLVM, which would cost every process 0.3 s and 80 MB.

For x86-64, numba's object files refer to everything by its absolute address, so they need only be copied and patched.
"""

import ctypes
import mmap
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any, NamedTuple

_HEADER, _SECTION, _SYMBOL = struct.Struct("<6s12xH20xQ12xH2x"), struct.Struct("<4xIQ8xQQIIQ8x"), "<I2xHQ8x"
_ELF_64, _X86_64, _ABSOLUTE_64 = b"\x7fELF\x02\x01", 62, 1
_PROGRAM, _SYMBOLS, _RELOCATIONS = 1, 2, 4  # kinds of section
_WRITTEN, _LOADED = 1, 2  # and their flags
_UNDEFINED, _COMMON = 0, 0xFFF2  # in place of a symbol's section
_TAKES_A_TUPLE = 3  # METH_VARARGS | METH_KEYWORDS
_LIBRARIES = ctypes.CDLL(None)
# A kernel refuses to run while its pointer to numba's environment is null. None of ours looks behind it.
_ENVIRONMENT, _ENVIRONMENT_PREFIX = ctypes.c_void_p(id(None)), "_ZN08NumbaEnv"
_KEPT_ALIVE: list[object] = []


class Code(NamedTuple):
    binary: bytes  # an object file
    entry: str  # the symbol of the function to call
    environment: str  # and that of its pointer to numba's environment


class _Section(NamedTuple):
    kind: int
    flags: int
    start: int
    size: int
    link: int
    target: int
    alignment: int


class _Method(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("documentation", ctypes.c_char_p),
    )


def link(code: Code) -> int | None:
    """Return the address of the code's entry, or None if it takes more than absolute addresses of known symbols."""
    binary = code.binary
    magic, machine, table, count = _HEADER.unpack_from(binary)
    if (magic, machine) != (_ELF_64, _X86_64):
        return None
    sections = [_Section(*fields) for fields in _SECTION.iter_unpack(binary[table : table + count * _SECTION.size])]
    contents = [binary[section.start : section.start + section.size] for section in sections]
    image, places = bytearray(), {}
    for number, section in enumerate(sections):
        if section.kind == _PROGRAM and section.flags & _LOADED and not section.flags & _WRITTEN:
            image += bytes(-len(image) % max(section.alignment, 1))
            places[number] = len(image)
            image += contents[number]
    memory = mmap.mmap(-1, len(image), mmap.MAP_PRIVATE)
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))

    listing = next(number for number, section in enumerate(sections) if section.kind == _SYMBOLS)
    names, addresses, entry = contents[sections[listing].link], list[int | None](), None
    for at, home, value in struct.iter_unpack(_SYMBOL, contents[listing]):
        name = names[at : names.index(0, at)].decode(errors="replace")
        addresses.append(base + places[home] + value if home in places else _outside(name, home))
        entry = addresses[-1] if name == code.entry else entry
    for section, relocations in zip(sections, contents, strict=True):
        if section.kind == _RELOCATIONS and section.target in places:
            for at, kind, symbol, addend in struct.iter_unpack("<QIIq", relocations):
                if kind != _ABSOLUTE_64 or (address := addresses[symbol]) is None:
                    return None
                struct.pack_into("<Q", image, places[section.target] + at, address + addend)
    memory[:] = image
    if _LIBRARIES.mprotect(ctypes.c_void_p(base), ctypes.c_size_t(len(image)), mmap.PROT_READ | mmap.PROT_EXEC):
        return None
    _KEPT_ALIVE.append(memory)
    return entry


def python_function(name: str, address: int) -> Callable[..., Any]:
    """Return the built-in function whose C code is at this address."""
    _KEPT_ALIVE.append(method := _Method(name.encode(), address, _TAKES_A_TUPLE, None))
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
    return kind(("PyCFunction_NewEx", ctypes.pythonapi))(ctypes.addressof(method), None, None)


@cache
def module_of(package: str, name: str) -> ModuleType:
    """Load one self-contained module of a package, and not the package itself."""
    if known := sys.modules.get(full_name := f"{package}.{name}"):
        return known
    home = find_spec(package)
    spec = home and PathFinder.find_spec(full_name, home.submodule_search_locations)
    if not (spec and spec.loader):
        raise ModuleNotFoundError(f"No module named '{full_name}'", name=full_name)
    spec.loader.exec_module(module := module_from_spec(spec))
    sys.modules.pop(full_name, None)  # or the package, once imported, would lack it as an attribute
    return module


def _outside(name: str, home: int) -> int | None:
    if home == _COMMON and name.startswith(_ENVIRONMENT_PREFIX):
        return ctypes.addressof(_ENVIRONMENT)
    return _library_address(name) if home == _UNDEFINED and name else None


@cache
def _library_address(name: str) -> int | None:
    if name.startswith("numba_"):
        return module_of("numba", "_helperlib").c_helpers.get(name.removeprefix("numba_"))
    with suppress(AttributeError):
        return ctypes.cast(_LIBRARIES[name], ctypes.c_void_p).value
    return None
