"""The XLA kernel: a program vmapped over a block of lanes.

It is the reference for the other two kernels, and runs what the scalar graph cannot hold.
"""

from __future__ import annotations

import functools
import threading
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.stages import Compiled

from gpujax_web.compiler.links import NO_LISTS
from gpujax_web.compiler.program import Program, Rows, precision, size, unpack
from gpujax_web.kernels.monitor import Card, Monitor, in_threads
from gpujax_web.shapes import Flag, Leaf

Held = TypeVar("Held")

_QUEUE = 4  # a launch brings this many cells for each lane, and has room for twice as many rows
_MIN_WIDTH = 4
_NARROWER = 8  # a block is narrowed by this factor or more, since each width is compiled anew


class Plan(NamedTuple):
    """How to use a device."""

    width: int  # lanes in a block
    steps: int  # solver steps in a launch, between two visits to the host
    patience: int  # steps in a nearly empty block that cost about as much as compiling another


def plan_for(program: Program, platform: str, free_bytes: int | None) -> Plan:
    """A CPU wants a block that stays in cache. A GPU wants a wide one, and few visits."""
    if platform == "cpu":
        return Plan(width=32, steps=2048, patience=2**17)
    # The stages of a step need several copies of the state. Half of the memory is left free.
    words = 12 * size(program.state) + 2 * _QUEUE * (size(program.inputs) + 2 * size(program.row))
    fit = (2**31 if free_bytes is None else free_bytes) // (16 * words)
    width = min(2**15, 1 << max(fit, _MIN_WIDTH).bit_length() - 1)
    return Plan(width, steps=4096, patience=2**14)


class Block(NamedTuple, Generic[Leaf]):
    """What stays on the device between launches. Lanes run along the last axis."""

    state: Any  # the program's own pytree
    cell: Leaf  # -1 in a free lane


class Launch(NamedTuple, Generic[Held, Leaf]):
    block: Held
    rows: Leaf
    written: Leaf
    taken: Leaf  # cells taken from the queue
    finished: Leaf
    rounds: Leaf


def empty_block(program: Program, width: int) -> Block[np.ndarray]:
    state = jax.tree.map(lambda leaf: np.zeros((*leaf.shape, width), leaf.dtype), program.state)
    return Block(state, np.full(width, -1.0))


def launch(
    program: Program, rounds: int, block: Block, queue: Array, queued: Array, last: Flag
) -> Launch[Block]:
    """Run rounds, refilling free lanes from ``queue``, whose first column is the cell.

    Stops early for more cells (unless these are the ``last``) or for more room.
    """
    width = len(block.cell)
    room = 2 * _QUEUE * width
    lanes = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)

    def going(at: Launch[Block]) -> Flag:
        work = (at.taken < queued) | (last & (at.block.cell >= 0).any())
        return work & (at.rounds < rounds) & (at.written + width <= room)

    def one_round(at: Launch[Block]) -> Launch[Block]:
        state, cell = at.block
        place = at.taken + jnp.cumsum(cell < 0) - 1
        fresh = (cell < 0) & (place < queued)
        new = queue[jnp.clip(place, 0, len(queue) - 1)]
        cell = jnp.where(fresh, new[:, 0], cell)
        inputs = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), unpack(new[:, 1:], program.inputs))
        state = lanes(program.refill)(fresh, inputs, state)
        state = jax.lax.fori_loop(0, program.steps, lambda _, s: lanes(program.step)(s), state)
        state, row, report, done = lanes(program.review)(state)
        report, done = report & (cell >= 0), done & (cell >= 0)
        table = jnp.concatenate([a.reshape(-1, width) for a in jax.tree.leaves((cell, row))]).T
        target = jnp.where(report, at.written + jnp.cumsum(report) - 1, room)
        return Launch(
            Block(state, jnp.where(done, -1.0, cell)),
            at.rows.at[target].set(table, mode="drop"),
            at.written + report.sum(),
            at.taken + fresh.sum(),
            at.finished + done.sum(),
            at.rounds + 1,
        )

    zero = jnp.zeros((), int)
    rows = jnp.zeros((room, size(program.row) + 1))
    return jax.lax.while_loop(going, one_round, Launch(block, rows, zero, zero, zero, zero))


def _narrowed(block: Block, width: int) -> Block[np.ndarray]:
    """The busy lanes of a block, in a block of another width."""
    block = jax.device_get(block)
    lanes = np.argsort(block.cell < 0, kind="stable")[:width]
    return jax.tree.map(lambda leaf: leaf[..., lanes], block)


class XlaKernel:
    """Runs cells on one JAX device. A card's last few cells move to the device ``cpu``."""

    def __init__(self, program: Program, device: Device, cpu: Device | None = None) -> None:
        self.program, self.device, self.cpu = program, device, cpu or device
        stats = device.memory_stats() or {}
        used = stats.get("bytes_in_use", 0)
        free = stats["bytes_limit"] - used if "bytes_limit" in stats else None
        self.plan = plan_for(program, device.platform, free)
        self._compiled: dict[tuple[Plan, Device], Compiled] = {}
        self._lock = threading.Lock()

    def run(
        self, inputs: np.ndarray, threads: int, monitor: Monitor, lists: np.ndarray = NO_LISTS
    ) -> Rows:
        """After an out-of-memory error, unfinished cells start again in a block half as wide."""
        waiting = np.column_stack([np.arange(len(inputs)), inputs])
        threads = threads if self.device.platform == "cpu" else 1
        tables: list[np.ndarray] = []
        while len(waiting):
            plan = self.plan
            count = min(threads, -(-len(waiting) // plan.width))
            shares = [waiting[index::count] for index in range(count)]
            results = in_threads(
                functools.partial(self._drive, plan, shares, monitor), count, monitor
            )
            tables += [table for table, _ in results]
            waiting = np.concatenate([left for _, left in results])
            if len(waiting):
                self.plan = plan._replace(width=plan.width // 2)
        return self.program.rows(tables)

    def _executable(self, plan: Plan, device: Device, *args: Block | Array) -> Compiled:
        with self._lock:
            if (plan, device) not in self._compiled:
                rounds = max(1, plan.steps // self.program.steps)
                function = jax.jit(
                    functools.partial(launch, self.program, rounds), donate_argnums=0
                )
                self._compiled[plan, device] = function.lower(*args).compile()
            return self._compiled[plan, device]

    def _fitted(self, plan: Plan, device: Device, cells: int) -> tuple[Plan, Device]:
        """The narrowest of a few widths that holds the cells, and its device."""
        on_cpu = plan_for(self.program, "cpu", None)
        if device != self.cpu and cells <= on_cpu.width < plan.width:
            return on_cpu, self.cpu
        while plan.width // _NARROWER >= max(cells, _MIN_WIDTH):
            plan = plan._replace(width=plan.width // _NARROWER)
        return plan, device

    def _drive(
        self, plan: Plan, shares: list[np.ndarray], monitor: Monitor, index: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the cells that finished, and the inputs of those that did not."""
        waiting, held, device = shares[index], np.empty(0), self.device
        tables, sparse = [np.empty((0, size(self.program.row) + 1))], 0
        if device.platform != "cpu":
            plan, device = self._fitted(plan, device, len(waiting))
        try:
            with precision():
                block = jax.device_put(empty_block(self.program, plan.width), device)
                while len(waiting) or len(held):
                    block, done = self._launch(plan, device, block, waiting)
                    tables.append(done.rows[: done.written].copy())
                    waiting, held = waiting[done.taken :], done.block[done.block >= 0]
                    steps = int(done.rounds) * self.program.steps
                    card = Card(str(device), device.device_kind * (device.platform != "cpu"))
                    monitor.launched("xla", int(done.finished), steps * plan.width, card)
                    fitted = self._fitted(plan, device, len(held) + len(waiting))
                    sparse = 0 if fitted == (plan, device) else sparse + steps
                    if sparse > plan.patience and len(held):
                        (plan, device), sparse = fitted, 0
                        block = jax.device_put(_narrowed(block, plan.width), device)
        except (RuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if self.plan.width <= _MIN_WIDTH:
                raise MemoryError(
                    f"{device} has no memory even for {plan.width} cells. Close other programs "
                    "that use it, or set JAX_PLATFORMS=cpu to run on the CPU."
                ) from error
        table, share = np.concatenate(tables), shares[index]
        left = np.concatenate([share[np.isin(share[:, 0], held)], waiting])
        return table[~np.isin(table[:, 0], held)], left

    def _launch(
        self, plan: Plan, device: Device, block: Block, waiting: np.ndarray
    ) -> tuple[Block, Launch[np.ndarray, np.ndarray]]:
        """The block on the device, and a report on the host, whose ``block`` has only the cells."""
        queue = np.zeros((_QUEUE * plan.width, waiting.shape[1]))
        queued = min(len(queue), len(waiting))
        queue[:queued] = waiting[:queued]
        args = jax.device_put((queue, np.int64(queued), np.bool_(queued == len(waiting))), device)
        done = self._executable(plan, device, block, *args)(block, *args)
        return done.block, jax.device_get(done._replace(block=done.block.cell))
