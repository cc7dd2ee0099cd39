"""The SIMD kernel, which runs a cell in each lane of a CPU's vectors, on threads that share one queue.

The compiler writes the program's functions in LLVM, and ``simd.ll`` has the loop that calls them. A
*group* is one vector of lanes.
"""

from __future__ import annotations

import ctypes
import functools
import math
import mmap
import platform
import threading
import time
from importlib.resources import files
from string import Template
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from gpujax_web.backends import cache
from gpujax_web.backends.inputs import Inputs
from gpujax_web.backends.monitor import Monitor, in_threads
from gpujax_web.backends.relay import Relay
from gpujax_web.compiler.graph import F32, Graph, Target, Unsupported
from gpujax_web.compiler.links import NO_LISTS
from gpujax_web.compiler.llvm import Entry, Module
from gpujax_web.compiler.program import Program, Rows, unpack
from gpujax_web.compiler.slots import INPUTS_AT, Lowered, layout, lowered
from gpujax_web.compiler.specialise import (
    assuming,
    inlined,
    is_small,
    with_shared_results,
    with_specialised_callees,
)
from gpujax_web.compiler.tapes import WORD

_FIRST_STEPS = 2**15  # of a thread's first launch, from whose time the next one's length follows
_LAUNCH_SECONDS = 0.1  # so that Ctrl-C is prompt, and yet Python's share of the time is slight
# A small step is bound by latency, so two groups of lanes take it interleaved. With its tangent,
# that pays only up to this many operations.
_MOST_PAIRED_NODES = 1600
_ROOM = 2048  # rows that a launch may report
_LLVM_LOCK = threading.Lock()
_X86 = platform.machine().lower() in ("x86_64", "amd64")

# Subnormal numbers are very slow on x86. XLA flushes them to zero, and so does a launch.
_FLUSH_SUBNORMALS = 0x8040  # the flush-to-zero and denormals-are-zero bits of the MXCSR register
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
    features = _features().split(",")
    return Target(avx512="+avx512dq" in features, fma="+fma" in features or not _X86)


def _machine() -> llvm.TargetMachine:
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=cpu_name(), features=_features(), opt=2, jit=True
    )


def _loaded(code: bytes) -> llvm.ExecutionEngine:
    """Load an object file into the process. Its code lives as long as the result does."""
    jit = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    jit.add_object_file(llvm.ObjectFileRef.from_data(code))
    jit.finalize_object()
    return jit


def functions(program: Lowered) -> tuple[dict[str, Graph], dict[str, Entry]]:
    """Return a kernel's optimised graphs, and its entry points.

    Beside ``refill``, ``step`` and ``review``, there may be ``pair``, which steps two groups at
    once, and ``light``, which is the step specialised for the program's ``light`` flag.
    """
    graphs, step = program.graphs, program.graphs["step"]
    entries = {"refill": Entry(), "review": Entry(), "step": Entry(program.steps)}
    single, pair = entries["step"], Entry(program.steps, 2, program.slots)
    if program.light is None:
        paired = program.crowded and is_small(step, graphs)
        step = inlined(step, graphs)
        if paired:
            return graphs | {"step": step, "pair": step}, entries | {"pair": pair}
        own = (
            with_specialised_callees("step", step, graphs) if program.steps > 1 else {"step": step}
        )
        return graphs | own, entries
    # Several versions of the step alternate, so they keep their calls: inlined, they overflow the
    # instruction cache. But a single call saves no code.
    if sum(step.nodes[index].op == "call" for index in step.live()) == 1:
        step = inlined(step, graphs)
    steps = {"step": step, "light": assuming(step, program.light)}
    entries["light"] = pair if is_small(step, graphs) else single
    if is_small(step, graphs, _MOST_PAIRED_NODES):
        steps["pair"], entries["pair"] = step, pair
    for name, graph in steps.items():
        graphs = graphs | with_specialised_callees(name, *with_shared_results(graph, graphs))
    return graphs, entries


def _driver(program: Lowered, entries: dict[str, Entry], width: int) -> str:
    """Return ``simd.ll``, filled in for a program.

    A thread has ``light`` lanes for the light step, and then ``whole`` lanes for the full one.
    """
    light = width * entries["light"].groups if "light" in entries else 0
    whole = width * entries.get("pair", entries["step"]).groups
    return Template((files(__package__) / "simd.ll").read_text()).substitute(
        width=width,
        slots=program.slots,
        inputs=program.inputs,
        inputs_at=INPUTS_AT * width,
        row=program.row,
        row_at=program.row_at * width,
        stride=program.row + 1,
        state=len(program.state),
        state_at=program.state_at,
        narrow="".join(f"\\0{int(dtype == F32)}" for dtype in program.state),
        light=light,
        light_at=(program.light or 0) * width,
        upper=2**32 if light else 0,
        light_lanes=2**light - 1,
        whole=whole,
        whole_lanes=(2**whole - 1) << light,
        last=light + whole - width,
        last_lanes=(2**width - 1) << (light + whole - width),
        too_few=max(light - width, 0),
        step_light="call void @light(double* %lanes)" if light else "",
        step_pair="call void @pair(double* %lanes)" if "pair" in entries else "",
        enter=f"%mode = call i32 @set_mode(i32 -1, i32 {_FLUSH_SUBNORMALS})" if _X86 else "",
        leave="call i32 @set_mode(i32 0, i32 %mode)" if _X86 else "",
    )


def _compile(program: Lowered, width: int) -> bytes:
    """Return the kernel as an object file, for vectors of ``width`` lanes."""
    graphs, entries = functions(program)
    module = Module(graphs, entries, width)
    driver = _driver(program, entries, width)
    parsed = llvm.parse_assembly("\n".join([module.source, driver, _MXCSR if _X86 else ""]))
    parsed.triple = llvm.get_process_triple()
    parsed.verify()
    with llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine()):  # finds the C library
        if missing := sorted(s for s in module.symbols if not llvm.address_of_symbol(s)):
            raise Unsupported(missing[0])
    machine = _machine()
    parsed.data_layout = str(machine.target_data)
    return machine.emit_object(parsed)


class SimdKernel:
    """A program compiled for this CPU, or loaded from the cache on disk."""

    def __init__(self, program: Program) -> None:
        self.program, self.layout, self.target = program, layout(program), target()
        # One register's worth of a step's numbers: wider vectors spill, and gain nothing.
        self.width = 8 if self.target.avx512 or F32 in self.layout.state else 4
        self.key = f"{program.digest} {cpu_name()} {_features()}"
        with _LLVM_LOCK:
            code = cache.load(self.key)
            if code is None:
                code = _compile(lowered(program, self.target), self.width)
                cache.save(self.key, code)
            self._jit = _loaded(code)
            launch, claim, lanes = map(self._jit.get_function_address, ("launch", "claim", "lanes"))
        pointer, count = ctypes.c_void_p, ctypes.c_int64
        signature = (pointer, pointer, pointer, count, pointer, pointer, count, count, pointer)
        self.launch = ctypes.CFUNCTYPE(count, *signature)(launch)
        self.lanes = ctypes.CFUNCTYPE(count)(lanes)()  # of one thread
        self._claim = ctypes.CFUNCTYPE(count, pointer, count)(claim)

    def run(
        self, inputs: Inputs, threads: int, monitor: Monitor, lists: np.ndarray = NO_LISTS
    ) -> Rows:
        """Run a cell for each row of ``inputs``, and return what they report.

        ``lists`` is not used, since the inputs hold the host's addresses of the lists of links.
        """
        if not self.program.reports_once:
            return self.program.rows(self.tables(inputs, threads, monitor))
        table = np.empty((len(inputs), 1 + self.layout.row))
        self.tables(inputs, threads, monitor, by_cell=table)
        return Rows(np.arange(len(table)), unpack(table[:, 1:], self.program.row))

    def relay(self, inputs: Inputs, threads: int) -> Relay:
        """Return a queue of these cells that threads, and a GPU, can share."""
        return Relay(inputs, threads, self.width, self._claim)

    def tables(
        self, inputs: Inputs, threads: int, monitor: Monitor, by_cell: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Run all cells, and return tables of their rows, whose first column is the cell.

        If there is a table ``by_cell``, each cell writes to its own row of that instead.
        """
        threads = min(threads, -(-len(inputs) // self.width))
        relay = self.relay(inputs, threads)
        relay.close()
        parts = in_threads(lambda _: self.work(relay, monitor, by_cell), threads, monitor)
        return [table for part in parts for table in part]

    def work(
        self, relay: Relay, monitor: Monitor, by_cell: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Run cells from the queue on this thread until none are left, and return their rows."""
        lanes, steps, reported = _Lanes(self, by_cell), self.program.steps, []
        rounds = _FIRST_STEPS // steps
        while True:
            began = time.thread_time()
            rows, counts = lanes.launch(relay, max(1, rounds))
            seconds = time.thread_time() - began
            if counts.rounds:
                reported.append(rows)
                relay.spent(seconds, counts.rounds * self.width)
                monitor.launched("simd", counts.finished, counts.rounds * steps * self.width)
                rounds = int(counts.rounds * _LAUNCH_SECONDS / max(seconds, _LAUNCH_SECONDS / 8))
            if not counts.unfinished and not relay.wait():
                return reported

    def first_rounds(self, inputs: np.ndarray, rounds: int) -> np.ndarray:
        """Return the rows that one cell reports in some rounds, and then its state if it has not ended."""
        lanes = _Lanes(self)
        rows, counts = lanes.launch(self.relay(Inputs(inputs[None]), 1), rounds)
        return np.append(rows[:, 1:], [] if counts.finished else lanes.state(counts.lane))


class _LaunchCounts(NamedTuple):
    """The counts that a launch writes to ``%counts`` in ``simd.ll``."""

    rounds: int  # of one group of lanes each
    finished: int
    lane: int  # the first of those that ran last
    unfinished: int  # 1 if there may be more to do


class _Lanes:
    """One thread's cells and memory."""

    def __init__(self, kernel: SimdKernel, by_cell: np.ndarray | None = None) -> None:
        self.kernel, program = kernel, kernel.layout
        shape = kernel.lanes // kernel.width, program.slots, kernel.width
        words = np.zeros(math.prod(shape) + 8)
        aligned = words[-words.ctypes.data % 64 // 8 :]  # to a cache line
        self.memory = aligned[: math.prod(shape)].reshape(shape)
        self.cells = np.full(kernel.lanes, -1, np.int64)
        self.room = _ROOM if by_cell is None else -1
        self.rows = (
            np.empty((_ROOM + kernel.lanes, program.row + 1)) if by_cell is None else by_cell
        )
        if program.tape:
            slot, tape_words = program.tape
            size = 2 * WORD * tape_words  # in bytes, with the spare words
            pages = mmap.mmap(-1, size * kernel.lanes + WORD)  # which take memory only once written
            self.tapes = np.frombuffer(pages)
            addresses = self.tapes.ctypes.data + size * np.arange(kernel.lanes)
            self.memory[:, slot] = addresses.reshape(-1, kernel.width)

    def launch(self, relay: Relay, rounds: int) -> tuple[np.ndarray, _LaunchCounts]:
        """Run about ``rounds`` rounds of one group each, and return the rows reported and the counts."""
        counts = np.zeros(len(_LaunchCounts._fields), np.int64)
        written = self.kernel.launch(
            self.memory.ctypes.data,
            self.cells.ctypes.data,
            relay.inputs.columns.ctypes.data,
            len(relay.inputs),
            relay.cursor.ctypes.data,
            self.rows.ctypes.data,
            self.room,
            rounds,
            counts.ctypes.data,
        )
        return self.rows[: written if self.room > 0 else 0].copy(), _LaunchCounts(*counts.tolist())

    def state(self, lane: int) -> np.ndarray:
        program = self.kernel.layout
        group, place = divmod(lane, self.kernel.width)
        return program.values(self.memory[group, program.state_at :], place)
