"""A program vmapped over a block of lanes and compiled by XLA: the path that a GPU takes."""

from __future__ import annotations

import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpujax_web.engine.program import Program, Rows, precision, size, unpack
from gpujax_web.execution.monitor import Monitor, in_threads

_QUEUE = 4  # a launch brings this many cells for each lane, and has room for twice as many rows
_MIN_WIDTH = 8


class Plan(NamedTuple):
    """How to use a device."""

    width: int  # lanes in a block
    steps: int  # solver steps in a launch, between two visits to the host


def plan_for(program: Program, platform: str, free_bytes: int | None) -> Plan:
    """A CPU wants a block that stays in cache. A GPU wants a wide one, and few visits."""
    if platform == "cpu":
        return Plan(width=32, steps=2048)
    # The stages of a step need several copies of the state. Half of the memory is left free.
    words = 12 * size(program.state) + 2 * _QUEUE * (size(program.inputs) + 2 * size(program.row))
    fit = (2**31 if free_bytes is None else free_bytes) // (16 * words)
    return Plan(width=min(2**15, 1 << max(fit, _MIN_WIDTH).bit_length() - 1), steps=4096)


class Block(NamedTuple):
    """What stays on the device between launches. Lanes run along the last axis."""

    state: Any
    cell: Any  # -1 in a free lane


class Launch(NamedTuple):
    block: Block
    rows: Any
    written: Any
    taken: Any  # cells taken from the queue
    finished: Any
    rounds: Any


def empty_block(program: Program, width: int) -> Block:
    state = jax.tree.map(lambda leaf: np.zeros((*leaf.shape, width), leaf.dtype), program.state)
    return Block(state, np.full(width, -1.0))


def launch(
    program: Program, rounds: int, block: Block, queue: Any, queued: Any, last: Any
) -> Launch:
    """Run rounds, refilling free lanes from ``queue``, whose first column is the cell.

    Stops early for more cells (unless these are the ``last``) or for more room.
    """
    width = len(block.cell)
    room = 2 * _QUEUE * width
    lanes = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)

    def going(at: Launch) -> Any:
        work = (at.taken < queued) | (last & (at.block.cell >= 0).any())
        return work & (at.rounds < rounds) & (at.written + width <= room)

    def one_round(at: Launch) -> Launch:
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


class XlaKernel:
    """Runs cells through a program on one JAX device."""

    def __init__(self, program: Program, device: Any) -> None:
        self.program = program
        self.device = device
        stats = device.memory_stats() or {}
        free = (
            stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None
        )
        self.plan = plan_for(program, device.platform, free)
        self._compiled: dict[Plan, Any] = {}
        self._lock = threading.Lock()

    def run(self, inputs: np.ndarray, threads: int, monitor: Monitor) -> Rows:
        """After an out-of-memory error, unfinished cells start again in a block half as wide."""
        waiting = np.column_stack([np.arange(len(inputs)), inputs])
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

    def _executable(self, plan: Plan, *args: Any) -> Any:
        with self._lock:
            if plan not in self._compiled:
                rounds = max(1, plan.steps // self.program.steps)
                function = jax.jit(
                    functools.partial(launch, self.program, rounds), donate_argnums=0
                )
                self._compiled[plan] = function.lower(*args).compile()
            return self._compiled[plan]

    def _drive(
        self, plan: Plan, shares: list[np.ndarray], monitor: Monitor, index: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the cells that finished, and the inputs of those that did not."""
        waiting, held = shares[index], np.empty(0)
        tables = [np.empty((0, size(self.program.row) + 1))]
        queue = np.zeros((_QUEUE * plan.width, waiting.shape[1]))
        try:
            with precision():
                block = jax.device_put(empty_block(self.program, plan.width), self.device)
                while len(waiting) or len(held):
                    queued = min(len(queue), len(waiting))
                    queue[:queued] = waiting[:queued]
                    args = (queue, np.int64(queued), np.bool_(queued == len(waiting)))
                    args = (block, *jax.device_put(args, self.device))
                    block, *rest = self._executable(plan, *args)(*args)
                    cell, rows, written, taken, finished, rounds = jax.device_get(
                        (block.cell, *rest)
                    )
                    tables.append(rows[:written].copy())
                    waiting, held = waiting[taken:], cell[cell >= 0]
                    monitor.launched(int(finished), int(rounds) * self.program.steps * plan.width)
        except (RuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if plan.width <= _MIN_WIDTH:
                raise MemoryError(
                    f"{self.device} has no memory even for {plan.width} cells. Close other programs "
                    "that use it, or set JAX_PLATFORMS=cpu to run on the CPU."
                ) from error
        table, share = np.concatenate(tables), shares[index]
        left = np.concatenate([share[np.isin(share[:, 0], held)], waiting])
        return table[~np.isin(table[:, 0], held)], left
