"""The real launcher, on a stand-in for a T4 that only counts down each cell's known steps."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from gpujax_web.kernels.launcher import Launch, Launcher
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.kernels.relay import Relay

T4_THREADS = 40 * 256
T4_FLOAT64 = 40 * 2 * 1.59e9  # instructions a second: multiprocessors, units in each, boost clock
LATENCY = 10e-6  # of one thread's step, in seconds; an estimate
ROUND = 32


def _advance(address: int, count: int) -> int:
    counter = ctypes.c_int64.from_address(address)
    counter.value += count
    return counter.value - count


class Replay:
    """``cpu_pace`` is the CPU's steps a second. It begins no cells here, which is the worst case."""

    width = T4_THREADS

    def __init__(self, steps: np.ndarray, instructions: int, cpu_pace: float) -> None:
        self.left = -(-steps // ROUND)  # rounds
        self.instructions, self.cpu_pace = instructions, cpu_pace
        self.relay = Relay(np.zeros((len(steps), 1)), 16, _advance)
        self.launches = self.useful = self.longest = 0
        self.seconds = self.cpu_seconds = 0.0

    def launch(self, cells: np.ndarray, queue: np.ndarray, rounds: int) -> Launch:
        cells, taken, finished, ran = cells.copy(), 0, 0, 0
        for _ in range(rounds):
            free = np.flatnonzero(cells < 0)[: len(queue) - taken]
            cells[free], taken = queue[taken : taken + len(free), 0], taken + len(free)
            busy = np.flatnonzero(cells >= 0)
            ran += bool(len(busy))
            self.left[cells[busy]] -= 1
            self.useful += ROUND * len(busy)
            over = busy[self.left[cells[busy]] <= 0]
            cells[over], finished = -1, finished + len(over)
        self.launches, self.longest = self.launches + 1, self.longest + ROUND * ran
        self.seconds += ROUND * ran * max(LATENCY, len(cells) * self.instructions / T4_FLOAT64)
        self._run_cpu(self.seconds)
        return Launch(cells, np.empty((0, 1)), taken, finished, ran)

    def _run_cpu(self, until: float) -> None:
        while self.cpu_seconds < until and (handed := self.relay.take(1)):
            self.cpu_seconds += ROUND * self.left[handed[0][0]] / self.cpu_pace
        self.cpu_seconds = max(self.cpu_seconds, self.seconds)

    def move(self, old: np.ndarray, new: np.ndarray) -> None:
        self.launches += 1

    def states(self, lanes: np.ndarray) -> np.ndarray:
        self.launches += 1
        return np.zeros((len(lanes), 1))

    def figures(self) -> dict[str, Any]:
        total, monitor = ROUND * self.left.sum(), Monitor()
        Launcher(self.relay, ROUND, monitor).run(self)
        self._run_cpu(np.inf)
        return {
            "launches": self.launches,
            "useful": self.useful / monitor.lane_steps["fused"],
            "useful of the width": self.useful / (self.width * self.longest),
            "on the card": float(self.useful / total),
            "estimate": float(self.cpu_seconds),
        }
