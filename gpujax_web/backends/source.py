"""Writes the fused kernel's source code for one program."""

from __future__ import annotations

from importlib.resources import files
from string import Template
from typing import NamedTuple

from gpujax_web.compiler import c, slots
from gpujax_web.compiler.graph import LIBM
from gpujax_web.compiler.slots import Lowered

BLOCK = 64  # threads; small blocks spread a narrow launch over all multiprocessors


class Traits(NamedTuple):
    """What the host must know of a compiled kernel to launch it."""

    words: int  # of memory for each cell
    team: int  # threads for each cell, on a GPU
    exact: bool  # whether it rounds as the CPU does

    @property
    def tile(self) -> int:
        """Cells whose slots are interleaved in memory, so that a warp reads neighbouring words."""
        return c.WARP // self.team

    @property
    def resident(self) -> int:
        """Threads that share a multiprocessor's 65,536 registers. A team's short loops need few."""
        return 256 if self.team == 1 else 512


def kernel_source(program: Lowered) -> tuple[str, Traits]:
    """Return ``fused.c`` with the program's functions and sizes filled in, and the kernel's traits."""
    functions, spare, team = c.source(program)
    used = {graph.nodes[index].op for graph in program.graphs.values() for index in graph.live()}
    exact = not used & LIBM.keys() - {"rem"}  # a remainder is never rounded
    traits = Traits(program.slots + spare, team, exact)
    text = Template((files(__package__) / "fused.c").read_text("utf-8")).substitute(
        functions=functions,
        block=BLOCK,
        words=traits.words,
        team=traits.team,
        tile=traits.tile,
        resident=traits.resident,
        slots=program.slots,
        inputs=program.inputs,
        inputs_at=slots.INPUTS_AT,
        row=program.row,
        row_at=program.row_at,
        fresh=slots.FRESH,
        report=slots.REPORT,
        done=slots.DONE,
    )
    return text, traits
