"""Keeps a card's threads supplied with cells, and passes the last, slow ones to the CPU.

A launch lasts a fraction of a second. In it, a thread that finishes its cell takes the next from a
queue. Once that is empty, the cells that are left are moved together, and fewer threads launched.
"""

from __future__ import annotations

import time
from typing import NamedTuple, Protocol

import numpy as np

from gpujax_web.kernels.monitor import Monitor
from gpujax_web.kernels.relay import Relay

_QUEUE = 2  # cells waiting for each thread at the start of a launch
_FIRST_STEPS, _MOST_STEPS = 64, 1024  # in a launch; in a longer one, more threads would idle
_PROMPT = 0.2  # seconds in a launch, at most, so that Ctrl-C and the progress bar respond
_SLOWER = 10  # a thread takes about this many times as long for a step as a lane of the CPU


class Size(NamedTuple):
    width: int  # threads that run at once
    filled: int  # with fewer cells than this, most of the device would idle


class Launch(NamedTuple):
    cells: np.ndarray  # what each thread now holds, or -1
    rows: np.ndarray
    taken: int  # from the front of the queue
    finished: int
    rounds: int  # of the thread that took most


class Lanes(Protocol):
    """A device's threads and their memory."""

    width: int

    def launch(self, cells: np.ndarray, queue: np.ndarray, rounds: int) -> Launch:
        """Run a thread for each of ``cells``. The first column of ``queue`` is the cell."""

    def move(self, old: np.ndarray, new: np.ndarray) -> None:
        """Copy the cells in some lanes to others."""

    def states(self, lanes: np.ndarray) -> np.ndarray:
        """A row of slots for each of these lanes."""


class Launcher:
    """One run on one card. It can go on with other lanes after a failure."""

    def __init__(self, relay: Relay, steps: int, monitor: Monitor) -> None:
        self.relay, self.steps, self.monitor = relay, steps, monitor
        self.tables: list[np.ndarray] = []  # the rows reported
        self.waiting = np.empty(0, int)  # cells claimed, and not yet begun
        self.cells = np.empty(0, int)  # by lane

    def run(self, lanes: Lanes) -> None:
        relay, steps = self.relay, _FIRST_STEPS
        while True:
            claimed = relay.claim(_QUEUE * lanes.width - len(self.waiting))
            self.waiting = np.append(self.waiting, claimed)
            if not len(self.waiting):
                self._hand_over(lanes)
            self._arrange(lanes)
            if not len(self.cells):
                return
            began = time.perf_counter()
            self._launch(lanes, max(1, steps // self.steps))
            pace = (time.perf_counter() - began) / steps
            steps = int(np.clip(min(4 * steps, _PROMPT / (pace + 1e-12)), self.steps, _MOST_STEPS))

    def restart(self) -> None:
        """After the lanes have been lost: their cells wait again, and their rows are dropped."""
        held = self.cells[self.cells >= 0]
        self.tables = [table[~np.isin(table[:, 0], held)] for table in self.tables]
        self.waiting, self.cells = np.append(held, self.waiting), held[:0]

    def _launch(self, lanes: Lanes, rounds: int) -> None:
        queue = np.column_stack([self.waiting, self.relay.inputs[self.waiting]])
        done = lanes.launch(self.cells, queue, rounds)
        self.tables.append(done.rows)
        self.cells, self.waiting = done.cells, self.waiting[done.taken :]
        self.monitor.launched("fused", done.finished, done.rounds * self.steps * len(self.cells))

    def _hand_over(self, lanes: Lanes) -> None:
        """Keep the CPU busy with the oldest cells, and give it all once it alone would be faster."""
        busy = np.flatnonzero(self.cells >= 0)
        if len(busy) > _SLOWER * self.relay.lanes:
            busy = busy[np.argsort(self.cells[busy])[: self.relay.wanted()]]
        if len(busy):
            self.relay.hand(self.cells[busy], lanes.states(busy))
            self.cells[busy] = -1

    def _arrange(self, lanes: Lanes) -> None:
        """Have a thread for each cell that there is, and no more: a warp costs the same half empty."""
        threads = min(lanes.width, int((self.cells >= 0).sum()) + len(self.waiting))
        cells = np.append(self.cells, np.full(max(0, threads - len(self.cells)), -1))
        old = threads + np.flatnonzero(cells[threads:] >= 0)
        if len(old):
            new = np.flatnonzero(cells < 0)[: len(old)]
            lanes.move(old, new)
            cells[new] = cells[old]
        self.cells = cells[:threads]
