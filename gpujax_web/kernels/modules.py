"""The fused kernel as a module of NVIDIA Warp: its source, compiling it, and loading the result.

Warp reads the annotations here while the module runs, so they are not postponed.
"""

import contextlib
import hashlib
import tempfile
import threading
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import warp as wp

from gpujax_web.compiler import c, slots
from gpujax_web.compiler.graph import LIBM
from gpujax_web.compiler.slots import Lowered

BLOCK = 64  # threads; small blocks spread a narrow launch over all multiprocessors

_Reals: Any = wp.array(dtype=wp.float64)
_Integers: Any = wp.array(dtype=wp.int32)
_settings = threading.RLock()  # Warp's are shared by all threads


class Traits(NamedTuple):
    words: int  # of memory for each cell
    team: int  # threads for each cell, on a card
    exact: bool  # whether it rounds as the CPU does

    @property
    def tile(self) -> int:
        """Cells whose slots take turns in memory, so that a warp's threads read neighbouring words."""
        return c.WARP // self.team

    @property
    def resident(self) -> int:
        """Threads that share a multiprocessor's 65,536 registers. A team's short loops need few."""
        return 256 if self.team == 1 else 512


class Body(NamedTuple):
    text: str  # of one thread
    traits: Traits


class Architecture(NamedTuple):
    number: int  # such as 75 for a T4
    ptx: bool  # whether the driver is to make the machine code


class Code(NamedTuple):
    follow: wp.Kernel
    copy: wp.Kernel
    traits: Traits


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without Warp's greeting and progress lines. What goes wrong is raised instead."""
    name, silent = ("log_level", 40) if hasattr(wp.config, "log_level") else ("quiet", True)
    with _settings:
        usual = getattr(wp.config, name)
        setattr(wp.config, name, silent)
        try:
            wp.init()
            yield
        finally:
            setattr(wp.config, name, usual)


def architecture(device: str) -> Architecture:
    """Machine code if possible: a driver would take seconds over PTX, in the user's process."""
    with quietly():
        number, known = wp.get_device(device).arch, wp.get_cuda_supported_archs()
    ptx = wp.config.cuda_output == "ptx" or number not in known
    return Architecture(max(arch for arch in known if arch <= number), ptx)


def body(program: Lowered) -> Body:
    functions, spare, team = c.source(program)
    layout = {name: getattr(program, name) for name in ("slots", "inputs", "row", "row_at")}
    flags = {
        name.lower(): getattr(slots, name) for name in ("FRESH", "REPORT", "DONE", "INPUTS_AT")
    }
    used = {graph.nodes[index].op for graph in program.graphs.values() for index in graph.live()}
    exact = not used & LIBM.keys() - {"rem"}  # a remainder is never rounded
    traits = Traits(program.slots + spare, team, exact)
    text = Template((files(__package__) / "thread.c").read_text()).substitute(
        layout | flags | traits._asdict(), functions=functions, tile=traits.tile
    )
    return Body(text, traits)


def define(body: Body) -> Code:
    """Not yet compiled for any device."""

    def thread(
        number: int, memory: _Reals, counts: _Integers, queue: _Reals, rows: _Reals,
        queued: int, room: int, rounds: int, shift: wp.int64,
    ) -> None: ...  # fmt: skip

    def follow(
        memory: _Reals, counts: _Integers, queue: _Reals, rows: _Reals,
        queued: int, room: int, rounds: int, shift: wp.int64,
    ) -> None:  # fmt: skip
        native(wp.tid(), memory, counts, queue, rows, queued, room, rounds, shift)

    def copy(
        source: _Reals, target: _Reals, olds: _Integers, news: _Integers,
        tile: int, stride: int, words: int,
    ) -> None:  # fmt: skip
        """Each thread takes some words of a lane, from one place to another."""
        old, new = olds[wp.tid()], news[wp.tid()]
        for slot in range(words):
            target[new + slot * stride] = source[old + slot * tile]

    with quietly():
        knows_the_flag = tuple(map(int, wp.__version__.split(".")[:2])) >= (1, 20)
        native = wp.func_native(body.text)(thread)
        module = wp.Module("gpujax_web_" + hashlib.sha256(body.text.encode()).hexdigest()[:16])
        options: dict[str, Any] = {
            "enable_backward": False,
            "fuse_fp": False,  # the graph has made its own choice, for the CPU too
            "block_dim": BLOCK,
            "cpu_compiler_flags": "-march=native" + " -fno-slp-vectorize" * knows_the_flag,
        }
        module.options.update(options)
        bounds = BLOCK, body.traits.resident // BLOCK
        main = wp.kernel(follow, module=module, launch_bounds=bounds)
        return Code(main, wp.kernel(copy, module=module), body.traits)


def compiled(body: Body, target: Architecture) -> dict[str, bytes]:
    """Its files, by name. This needs no card."""
    with quietly(), tempfile.TemporaryDirectory() as folder:
        module = define(body).follow.module
        wp.compile_aot_module(module, arch=target.number, module_dir=folder, use_ptx=target.ptx)
        return {it.name: it.read_bytes() for it in Path(folder).iterdir() if it.suffix != ".cu"}


def load(code: Code, device: str, target: Architecture, built: dict[str, bytes]) -> None:
    with quietly(), tempfile.TemporaryDirectory() as folder:
        for name, content in built.items():
            Path(folder, name).write_bytes(content)
        wp.load_aot_module(code.follow.module, device, target.number, folder, target.ptx)


def for_the_cpu(body: Body) -> Code:
    """Warp's CPU device, which only tests use, is compiled for on the spot."""
    with quietly():
        code = define(body)
        wp.load_module(code.follow.module, device="cpu", block_dim=BLOCK)
    return code
