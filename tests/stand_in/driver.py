"""Takes the place of the CUDA driver beneath Warp's Python. NVIDIA's compiler stays the real one.

``install`` must come before Warp starts. The machine then has every card of ``CARDS``, of which
``rig.visible`` are shown. A stream is a thread, so launches return at once, as real ones do.
"""

import collections
import ctypes
import dataclasses
import os
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.stand_in import ptx
from tests.stand_in.ptx import DEVICE


class Model(NamedTuple):
    name: str
    arch: int
    multiprocessors: int
    threads: int  # on each, for all of which the driver reserves a stack
    memory: int


T4 = Model("Tesla T4", 75, 40, 1024, 15 * 2**30)
A100 = Model("NVIDIA A100-SXM4-40GB", 80, 108, 2048, 40 * 2**30)
V100 = Model("Tesla V100", 70, 80, 2048, 16 * 2**30)
CARDS = [T4, A100, A100, A100, A100, V100]
MACHINES = {"T4": [0], "A100": [1], "4 A100s": [1, 2, 3, 4], "V100": [5]}
_NOT_READY, _ILLEGAL_ADDRESS, _OUT_OF_MEMORY = 600, 700, 2
_COMPILER = ("wp_cuda_compile", "wp_cuda_toolkit")


class Ran(NamedTuple):
    card: int
    kernel: str
    threads: int
    counts: ptx.Counts


@dataclasses.dataclass
class Rig:
    """What a test sets, and what it reads afterwards."""

    visible: list = dataclasses.field(default_factory=list)
    taken: int = 0  # bytes of each card that other programs have
    stack: int = 0  # bytes for each thread, beyond those that the PTX declares
    # It is called in the stream, with the kernel's name and threads. If it says so, the card faults.
    faults: object = lambda kernel, threads: False
    ran: list = dataclasses.field(default_factory=list)
    spun: float = 0  # seconds for which the host waited in the driver, where a real one spins
    broken: set = dataclasses.field(default_factory=set)
    stacks: dict = dataclasses.field(default_factory=dict)

    def reset(self, machine=None):
        vars(self).update(vars(Rig(MACHINES[machine] if machine else [])))


rig = Rig()


def _number(it):
    return getattr(it, "value", it)


class _Stream:
    def __init__(self, card):
        self.card, self.pool = card, ThreadPoolExecutor(1)
        self.last = self.pool.submit(int)

    def finish(self):
        began, done = time.perf_counter(), self.last.done()
        self.last.result()
        rig.spun += 0 if done else time.perf_counter() - began
        return self.card not in rig.broken


class _Driver:
    """Warp's native library. A context is 1 more than its card's number."""

    def __init__(self, real):
        self._real, self._own, self._lock = real, threading.local(), threading.RLock()
        self._blocks, self._streams, self._modules, self._kernels = {}, {}, [], []
        self._numbers = iter(range(1, 2**62))

    def __getattr__(self, name):
        if own := getattr(type(self), name.removeprefix("wp_"), None):
            found = lambda *args: own(self, *map(_number, args))  # noqa: E731
        elif name.startswith("wp_cuda_") and not name.startswith(_COMPILER):
            found = lambda *args: 0  # noqa: E731
        else:
            found = getattr(self._real, name)
        setattr(self, name, found)  # Warp gives each its types
        return found

    def _fail(self, message, result):
        self._own.error = message
        return result

    def init(self, *version):
        return 0

    def get_error_string(self):
        return getattr(self._own, "error", b"")

    def _yes(self, *args):
        return 1

    cuda_driver_is_initialized = cuda_device_is_uva = cuda_device_is_mempool_supported = _yes
    cuda_event_create = cuda_stream_is_blocking = cuda_configure_kernel_shared_memory = _yes

    def cuda_driver_version(self):
        return 99_000

    def cuda_device_get_count(self):
        return len(CARDS)

    def cuda_device_get_name(self, card):
        return CARDS[card].name.encode()

    def cuda_device_get_arch(self, card):
        return CARDS[card].arch

    def cuda_device_get_sm_count(self, card):
        return CARDS[card].multiprocessors

    def cuda_get_max_shared_memory(self, _):
        return 2**16

    cuda_device_get_max_shared_memory = cuda_get_max_shared_memory

    def cuda_device_get_primary_context(self, card):
        return card + 1

    def cuda_context_get_current(self):
        return getattr(self._own, "context", None)

    def cuda_context_set_current(self, context):
        self._own.context = context

    # ---- Memory

    def _free(self, card):
        with self._lock:
            used = sum(size for owner, size, _ in [*self._blocks.values()] if owner == card)
        return max(0, CARDS[card].memory - rig.taken - rig.stacks.get(card, 0) - used)

    def cuda_device_get_memory_info(self, card, free, total):
        for place, size in (free, self._free(card)), (total, CARDS[card].memory):
            if place is not None:
                place._obj.value = size

    def alloc_device_async(self, context, size, *stream):
        with self._lock:
            if size > self._free(context - 1):
                return self._fail(b"out of memory", None)
            address = (block := np.empty(size, np.uint8)).ctypes.data
            self._blocks[address | DEVICE] = context - 1, size, block
        ctypes.memset(address, 0xFF, size)  # NaN, and flags that are set
        return address | DEVICE

    def free_device_async(self, context, address, *_):
        with self._lock:
            del self._blocks[address]

    alloc_device_default, free_device_default = alloc_device_async, free_device_async

    def _copy(self, target, source, size, stream, device):
        assert size <= self._blocks[device][1] and (target ^ source) & DEVICE
        if not self._streams[stream].finish():
            return self._fail(b"an illegal memory access was encountered", False)
        return bool(ctypes.memmove(target & ~DEVICE, source & ~DEVICE, size))

    def memcpy_h2d(self, context, target, source, size, stream):
        return self._copy(target, source, size, stream, target)

    def memcpy_d2h(self, context, target, source, size, stream):
        return self._copy(target, source, size, stream, source)

    # ---- Streams and kernels

    def cuda_stream_create(self, context, *priority):
        self._streams[number := next(self._numbers)] = _Stream(context - 1)
        return number

    def cuda_stream_destroy(self, context, stream):
        self._streams.pop(stream).pool.shutdown(wait=False)

    def cuda_stream_query(self, stream):
        it = self._streams[stream]
        return _ILLEGAL_ADDRESS if it.card in rig.broken else 0 if it.last.done() else _NOT_READY

    def cuda_stream_synchronize(self, stream):
        done = self._streams[stream].finish()
        return done or self._fail(b"an illegal memory access was encountered", False)

    def cuda_load_module(self, context, path):
        text, folder = Path(path.decode()).read_text(), _folder()
        with _compiling[text]:
            self._modules.append(module := ptx.Module(text, folder))
        return self._modules.index(module) + 1

    def cuda_get_kernel(self, context, module, name):
        with self._lock:
            self._kernels.append((context, self._modules[module - 1], name.decode()))
            return len(self._kernels)

    def cuda_launch_kernel(self, context, kernel, threads, most, block, *rest):
        (owner, module, name), card = self._kernels[kernel - 1], CARDS[context - 1]
        place = next(k for k, it in enumerate(rest) if isinstance(it, ctypes.Array))
        pointers, stream = rest[place], self._streams[rest[place + 1]]
        assert owner == context == stream.card + 1
        stacks = (module.stack + rig.stack) * card.multiprocessors * card.threads
        if (more := stacks - rig.stacks.get(stream.card, 0)) > self._free(stream.card):
            return self._fail(b"out of memory", _OUT_OF_MEMORY)
        rig.stacks[stream.card] = stacks - min(more, 0)
        arguments = list(map(ctypes.string_at, pointers, module.kernels[name]))
        arrays = (int.from_bytes(argument[:8], "little") for argument in arguments)
        first = next((it, self._blocks[it][1]) for it in arrays if it in self._blocks)
        word = "follow" if "follow" in name else "copy"

        def run():
            try:
                if rig.faults(word, threads):
                    raise MemoryError
                counts = module.run(name, -(-threads // block), block, arguments, first)
                rig.ran.append(Ran(stream.card, word, threads, counts))
            except MemoryError:
                rig.broken.add(stream.card)

        stream.last = stream.pool.submit(run)
        return 0


_compiling = collections.defaultdict(threading.Lock)


def _folder():
    chosen = os.environ.get("GPUJAX_WEB_CACHE", "off")
    folder = Path(tempfile.mkdtemp() if chosen == "off" else chosen, "stand-in")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def install():
    import warp as wp
    from warp._src import context

    if hasattr(wp, "stood_in_for"):
        return
    assert context.runtime is None, "Warp has started"
    load, every = context.Runtime.load_dll, wp.get_cuda_devices

    def load_dll(runtime, path):
        real = load(runtime, path)
        return _Driver(real) if Path(path).name == "warp.so" else real

    context.Runtime.load_dll, wp.stood_in_for, wp.config.cuda_output = load_dll, True, "ptx"
    wp.get_cuda_devices = lambda: [every()[number] for number in rig.visible]
