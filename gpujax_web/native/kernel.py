"""A program compiled for this CPU, and the threads that run it."""

from __future__ import annotations

import ctypes
import functools
import platform
import threading
from importlib.resources import files
from string import Template
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from gpujax_web.engine.program import Program, Rows, size
from gpujax_web.execution.monitor import Monitor, in_threads
from gpujax_web.native.emit import Module
from gpujax_web.native.graph import Graph, Unsupported
from gpujax_web.native.scalarise import Scalariser

_FLAGS = 3  # fresh, report, done
_STEPS_PER_LAUNCH = 2**15  # some tens of milliseconds, so that Ctrl-C is prompt
_ROOM = 2048  # rows that a launch may report
_LLVM_LOCK = threading.Lock()

# Subnormal numbers are very slow on x86. XLA flushes them to zero, and so does a launch.
_MXCSR = """
declare void @llvm.x86.sse.stmxcsr(i8*)
declare void @llvm.x86.sse.ldmxcsr(i8*)
define i32 @set_mode(i32 %keep, i32 %set) nounwind {
  %word = alloca i32
  %bytes = bitcast i32* %word to i8*
  call void @llvm.x86.sse.stmxcsr(i8* %bytes)
  %old = load i32, i32* %word
  %kept = and i32 %old, %keep
  %new = or i32 %kept, %set
  store i32 %new, i32* %word
  call void @llvm.x86.sse.ldmxcsr(i8* %bytes)
  ret i32 %old
}
"""


@functools.cache
def _features() -> str:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def _graphs(program: Program, avx512: bool) -> tuple[dict[str, Graph], int]:
    """The program's three functions over one layout of slots, and that layout's size."""
    row_at = _FLAGS + size(program.inputs)
    state_at = row_at + size(program.row)
    graphs: dict[str, Graph] = {}

    def add(
        name: str, traced: Any, reads: list[tuple[Any, int]], writes: list[tuple[Any, int]]
    ) -> None:
        builder = Scalariser(graphs, inline_up_to=4000 if name == "step" else 0, avx512=avx512)
        args = [a for tree, slot in reads for a in builder.load(jax.tree.leaves(tree), slot)]
        results = iter(builder.evaluate(traced, args))
        for tree, slot in writes:
            builder.store([next(results) for _ in jax.tree.leaves(tree)], slot)
        graphs[name] = builder.graph

    flag, state = jax.ShapeDtypeStruct((), bool), (program.state, state_at)
    add("refill", program.refill.jaxpr, [(flag, 0), (program.inputs, _FLAGS), state], [state])
    add("step", program.step.jaxpr, [state], [state])
    add("review", program.review.jaxpr, [state], [state, (program.row, row_at), ((flag, flag), 1)])
    return graphs, state_at + size(program.state)


class NativeKernel:
    """Runs cells through a program on CPU threads that share one queue."""

    def __init__(self, program: Program) -> None:
        self.program = program
        with _LLVM_LOCK:
            avx512 = "+avx512dq" in _features()
            self.width = 8 if avx512 else 4  # wider vectors spill registers, and gain nothing
            graphs, self._slots = _graphs(program, avx512)
            self._engine = self._compile(Module(graphs, self.width))
            address = self._engine.get_function_address("launch")
        pointer, count = ctypes.c_void_p, ctypes.c_int64
        signature = (pointer, pointer, pointer, count, pointer, pointer, count, count, pointer)
        self._launch = ctypes.CFUNCTYPE(count, *signature)(address)

    def _compile(self, module: Module) -> Any:
        x86 = platform.machine().lower() in ("x86_64", "amd64")
        inputs, row = size(self.program.inputs), size(self.program.row)
        driver = Template((files(__package__) / "driver.ll").read_text()).substitute(
            width=self.width,
            steps=self.program.steps,
            inputs=inputs,
            inputs_at=_FLAGS * self.width,
            row=row,
            row_at=(_FLAGS + inputs) * self.width,
            stride=row + 1,
            enter="%mode = call i32 @set_mode(i32 -1, i32 32832)" if x86 else "",
            leave="call i32 @set_mode(i32 0, i32 %mode)" if x86 else "",
        )
        parsed = llvm.parse_assembly("\n".join([module.source, driver, _MXCSR if x86 else ""]))
        parsed.triple = llvm.get_process_triple()
        parsed.verify()
        machine = llvm.Target.from_triple(parsed.triple).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, jit=True
        )
        engine = llvm.create_mcjit_compiler(parsed, machine)
        if missing := sorted(s for s in module.symbols if not llvm.address_of_symbol(s)):
            raise Unsupported(f"the C functions {missing}")
        engine.finalize_object()
        return engine

    def run(self, inputs: np.ndarray, threads: int, monitor: Monitor) -> Rows:
        inputs = np.ascontiguousarray(inputs, float)
        cursor = np.zeros(1, np.int64)
        rounds = max(1, _STEPS_PER_LAUNCH // self.program.steps)

        def work(_: int) -> list[np.ndarray]:
            words = np.zeros(self._slots * self.width + 8)
            memory = words[-words.ctypes.data % 64 // 8 :]  # aligned to a cache line
            cells = np.full(self.width, -1, np.int64)
            rows = np.empty((_ROOM, size(self.program.row) + 1))
            reported = []
            while True:
                tally = np.zeros(3, np.int64)
                written = self._launch(
                    memory.ctypes.data, cells.ctypes.data, inputs.ctypes.data, len(inputs),
                    cursor.ctypes.data, rows.ctypes.data, _ROOM, rounds, tally.ctypes.data,
                )  # fmt: skip
                reported.append(rows[:written].copy())
                taken, finished, busy = tally.tolist()
                monitor.launched(finished, taken * self.program.steps * self.width)
                if not busy:
                    return reported

        threads = min(threads, -(-len(inputs) // self.width))
        return self.program.rows([r for part in in_threads(work, threads, monitor) for r in part])
