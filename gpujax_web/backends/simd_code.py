"""Turns LLVM source into machine code for this CPU, and loads that into the process."""

from __future__ import annotations

import functools
import platform
import threading
from collections.abc import Callable, Collection

import llvmlite.binding as llvm

from gpujax_web.backends import cache
from gpujax_web.compiler.graph import Target, Unsupported

X86 = platform.machine().lower() in ("x86_64", "amd64")
_LLVM_LOCK = threading.Lock()


@functools.cache
def features() -> str:
    """Initialise LLVM, and return the CPU's features as it lists them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def cpu_name() -> str:
    return llvm.get_host_cpu_name()


def target() -> Target:
    """Return the features of this CPU that decide how a program is lowered."""
    listed = features().split(",")
    return Target(avx512="+avx512dq" in listed, fma="+fma" in listed or not X86)


def _machine() -> llvm.TargetMachine:
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=cpu_name(), features=features(), opt=2, jit=True
    )


def emitted(source: str, symbols: Collection[str] = ()) -> bytes:
    """Return an object file. Raises ``Unsupported`` if the process lacks one of the ``symbols``."""
    parsed = llvm.parse_assembly(source)
    parsed.triple = llvm.get_process_triple()
    parsed.verify()
    with llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine()):  # finds the C library
        if missing := sorted(s for s in symbols if not llvm.address_of_symbol(s)):
            raise Unsupported(missing[0])
    machine = _machine()
    parsed.data_layout = str(machine.target_data)
    return machine.emit_object(parsed)


class Code:
    """An object file from the cache on disk, or else from ``build``. It is loaded while this lives."""

    def __init__(self, name: str, build: Callable[[], bytes]) -> None:
        self.key = f"{name} {cpu_name()} {features()}"
        with _LLVM_LOCK:
            code = cache.load(self.key)
            if code is None:
                code = build()
                cache.save(self.key, code)
            self._jit = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._jit.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._jit.finalize_object()

    def address(self, function: str) -> int:
        """Return a function's address, or 0 if there is none."""
        with _LLVM_LOCK:
            return self._jit.get_function_address(function)
