"""The functions of the stand-in's driver, by NVIDIA's reference for the CUDA driver API (``cuda.h``).

A call that breaks a rule gets the driver's error, and is listed in ``rig.violations``. Where the
reference leaves the driver a choice, this one takes the harshest: a stream does nothing until it is
queried, and so reads and writes the host's memory as late as it may; and new memory holds NaN.
"""

import collections
import ctypes
import dataclasses
import enum
import itertools
import os
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p
from typing import NamedTuple

import numpy as np

from tests.stand_in import images, ptx
from tests.stand_in.ptx import DEVICE


class Model(NamedTuple):
    name: str
    arch: int
    multiprocessors: int
    threads: int  # on each, for all of which the driver reserves a stack
    memory: int
    float32_speedup: int


T4 = Model("Tesla T4", 75, 40, 1024, 15 * 2**30, 32)
A100 = Model("NVIDIA A100-SXM4-40GB", 80, 108, 2048, 40 * 2**30, 2)
V100 = Model("Tesla V100", 70, 80, 2048, 16 * 2**30, 2)
K80 = Model("Tesla K80", 37, 13, 2048, 12 * 2**30, 3)
FUTURE = Model("A GPU newer than any NVRTC", 990, 64, 2048, 64 * 2**30, 64)
MACHINES = {
    "none": [],
    "T4": [T4],
    "A100": [A100],
    "4 A100s": [A100] * 4,
    "V100": [V100],
    "K80": [K80],
    "K80 and T4": [K80, T4],
    "future": [FUTURE],
}
_GUARD = 256  # bytes on each side of an allocation, which no kernel may write


class Error(enum.IntEnum):
    INVALID_VALUE = 1
    OUT_OF_MEMORY = 2
    NOT_INITIALIZED = 3
    NO_DEVICE = 100
    INVALID_DEVICE = 101
    INVALID_IMAGE = 200
    INVALID_CONTEXT = 201
    NO_BINARY_FOR_GPU = 209
    UNSUPPORTED_PTX_VERSION = 222
    INVALID_HANDLE = 400
    NOT_FOUND = 500
    NOT_READY = 600
    ILLEGAL_ADDRESS = 700
    LAUNCH_OUT_OF_RESOURCES = 701
    SYSTEM_DRIVER_MISMATCH = 803
    UNKNOWN = 999


class Ran(NamedTuple):
    gpu: int
    kernel: str
    threads: int  # in the grid
    first_argument: int  # which for our kernels is the number of lanes
    counts: ptx.Counts


@dataclasses.dataclass
class Rig:
    """What a test sets, and what it reads afterwards."""

    gpus: list
    version: int = 13_000  # as cuDriverGetVersion gives it
    init_error: int = 0
    taken: int = 0  # bytes of each GPU that other programs have
    stack: int = 0  # bytes for each thread, beyond those that the PTX declares
    # It is called in the stream, with the kernel's name. If it says so, the GPU faults.
    faults: object = lambda kernel: False
    initialised: bool = False
    ran: list = dataclasses.field(default_factory=list)
    loaded: list = dataclasses.field(default_factory=list)  # an `images.Image` for each module
    violations: list = dataclasses.field(default_factory=list)
    spins: int = 0  # copies behind a kernel, for which a real driver would keep a core busy
    faulted: set = dataclasses.field(default_factory=set)
    stacks: dict = dataclasses.field(default_factory=dict)

    def reset(self, machine="none", **settings):
        """Become a new machine. What a faulted context could not free goes with the old one."""
        allocations.clear()
        streams.clear()
        vars(self).update(vars(Rig(MACHINES[machine], **settings)))


rig = Rig(
    MACHINES[os.environ.get("STAND_IN", "none")], int(os.environ.get("STAND_IN_VERSION", 13_000))
)


class _Returns(Exception):
    """Ends a call with an error code."""


def _require(condition, error, rule):
    if not condition:
        rig.violations.append(f"{error.name}: {rule}")
        raise _Returns(error)


# ---- The table of functions

_FUNCTIONS = {}
_lock = threading.RLock()


def _exported(since, *types, needs_init=True):
    """``since`` is the CUDA version from which the function has these arguments."""

    def export(function):
        def call(*arguments):
            try:
                with _lock:
                    ready = rig.initialised or not needs_init
                    _require(ready, Error.NOT_INITIALIZED, f"{function.__name__} before cuInit")
                    function(*arguments)
            except _Returns as returned:
                return int(returned.args[0])
            except Exception:
                rig.violations.append(traceback.format_exc())
                return int(Error.UNKNOWN)
            return 0

        _FUNCTIONS[function.__name__.encode()] = since, ctypes.CFUNCTYPE(c_int, *types)(call)
        return function

    return export


@ctypes.CFUNCTYPE(c_int, c_char_p, POINTER(c_void_p), c_int, c_uint64, POINTER(c_int))
def _look_up(symbol, function, version, flags, status):
    if version > rig.version:
        return int(Error.INVALID_VALUE)
    since, found = _FUNCTIONS.get(symbol, (0, None))
    function[0] = ctypes.cast(found, c_void_p).value if version >= since else None
    if status:
        status[0] = 0 if function[0] else 2 if found else 1
    return 0


def connect():
    ctypes.CDLL("libcuda.so.1").stand_in_connect(_look_up)


# ---- Devices


@_exported(2020, POINTER(c_int), needs_init=False)
def cuDriverGetVersion(version):
    version[0] = rig.version


@_exported(2000, c_uint, needs_init=False)
def cuInit(flags):
    _require(flags == 0, Error.INVALID_VALUE, "cuInit's flags must be 0")
    if rig.init_error or not rig.gpus:
        raise _Returns(rig.init_error or Error.NO_DEVICE)
    rig.initialised = True


def _model(device):
    _require(0 <= device < len(rig.gpus), Error.INVALID_DEVICE, f"there is no device {device}")
    return rig.gpus[device]


@_exported(2000, POINTER(c_int))
def cuDeviceGetCount(count):
    count[0] = len(rig.gpus)


@_exported(2000, POINTER(c_int), c_int)
def cuDeviceGet(device, ordinal):
    _model(ordinal)
    device[0] = ordinal


@_exported(2000, c_void_p, c_int, c_int)
def cuDeviceGetName(name, length, device):
    text = _model(device).name.encode()[: length - 1] + b"\0"
    ctypes.memmove(name, text, len(text))


@_exported(2000, POINTER(c_int), c_int, c_int)
def cuDeviceGetAttribute(value, attribute, device):
    it = _model(device)
    known = {16: it.multiprocessors, 75: it.arch // 10, 76: it.arch % 10, 87: it.float32_speedup}
    _require(attribute in known, Error.INVALID_VALUE, f"the stand-in lacks attribute {attribute}")
    value[0] = known[attribute]


# ---- Contexts. Each thread has a stack of them. A primary context's handle is 1 more than its device.

_own = threading.local()
_retained = set()


def context_stack():
    return vars(_own).setdefault("stack", [])


def _current():
    """Return the current context's device. After a fault, every call in that context fails."""
    _require(context_stack(), Error.INVALID_CONTEXT, "this thread has no current context")
    gpu = context_stack()[-1] - 1
    if gpu in rig.faulted:
        raise _Returns(Error.ILLEGAL_ADDRESS)
    return gpu


@_exported(7000, POINTER(c_void_p), c_int)
def cuDevicePrimaryCtxRetain(context, device):
    _model(device)
    if not _free_bytes(device):
        raise _Returns(Error.OUT_OF_MEMORY)
    _retained.add(device + 1)
    context[0] = device + 1


@_exported(4000, c_void_p, needs_init=False)  # as for cuModuleUnload
def cuCtxPushCurrent(context):
    _require(context in _retained, Error.INVALID_CONTEXT, "that is not a retained context")
    context_stack().append(context)


@_exported(4000, POINTER(c_void_p), needs_init=False)
def cuCtxPopCurrent(context):
    _require(context_stack(), Error.INVALID_CONTEXT, "this thread has no context to pop")
    popped = context_stack().pop()
    if context:
        context[0] = popped


_handles = itertools.count(0x1000)


def _owned(table, handle, what):
    """Look up a handle, which must be of the current context."""
    gpu = _current()
    _require(handle in table, Error.INVALID_HANDLE, f"that {what} does not exist")
    _require(table[handle].gpu == gpu, Error.INVALID_HANDLE, f"that {what} is another context's")
    return table[handle]


# ---- Streams


class _Stream:
    def __init__(self, gpu):
        self.gpu, self.pool = gpu, ThreadPoolExecutor(1)
        self.queued, self.running = [], self.pool.submit(int)
        self.has_kernel = False  # among the work that no query has yet shown to be done

    def add(self, work, allocations):
        for allocation in allocations:
            free = allocation.user in (None, self)
            _require(free, Error.INVALID_VALUE, "two streams use this memory in no set order")
            allocation.user = self
        self.queued.append(work)

    def start(self):
        if self.queued:
            self.running, self.queued = self.pool.submit(self._run, self.queued), []

    def _run(self, works):
        for work in works:
            if self.gpu not in rig.faulted:
                work()


streams = {}


@_exported(2000, POINTER(c_void_p), c_uint)
def cuStreamCreate(handle, flags):
    gpu = _current()
    _require(flags in (0, 1), Error.INVALID_VALUE, "a stream's flags must be 0 or 1")
    handle[0] = next(_handles)
    streams[handle[0]] = _Stream(gpu)


@_exported(2000, c_void_p)
def cuStreamQuery(handle):
    stream = _owned(streams, handle, "stream")
    if stream.queued or not stream.running.done():
        stream.start()
        raise _Returns(Error.NOT_READY)
    stream.running.result()
    _current()  # it may have faulted since
    stream.has_kernel = False
    for allocation in allocations.values():
        if allocation.user is stream:
            allocation.user = None


@_exported(4000, c_void_p)
def cuStreamDestroy(handle):
    stream = _owned(streams, handle, "stream")
    stream.start()
    streams.pop(handle).pool.shutdown(wait=False)


# ---- Memory


class _Allocation:
    def __init__(self, gpu, size):
        self.gpu, self.size, self.user = gpu, size, None
        self._bytes = np.full(size + 3 * _GUARD, 0xFF, np.uint8)  # NaN, and flags that are set
        self._first = _GUARD + -self._bytes.ctypes.data % _GUARD
        self.address = (self._bytes.ctypes.data + self._first) | DEVICE

    def overrun(self):
        before, after = self._bytes[: self._first], self._bytes[self._first + self.size :]
        return not ((before == 0xFF).all() and (after == 0xFF).all())


allocations = {}


def _free_bytes(gpu):
    used = sum(it.size for it in allocations.values() if it.gpu == gpu)
    return max(0, rig.gpus[gpu].memory - rig.taken - rig.stacks.get(gpu, 0) - used)


def _holding(address, size, gpu):
    """Return the allocation that holds these bytes, if one of this context's does."""
    for it in allocations.values():
        if it.gpu == gpu and it.address <= address and address + size <= it.address + it.size:
            return it
    return None


@_exported(3020, POINTER(c_size_t), POINTER(c_size_t))
def cuMemGetInfo(free, total):
    gpu = _current()
    free[0], total[0] = _free_bytes(gpu), rig.gpus[gpu].memory


@_exported(3020, POINTER(c_uint64), c_size_t)
def cuMemAlloc(address, size):
    gpu = _current()
    _require(size > 0, Error.INVALID_VALUE, "an allocation must have a size")
    if size > _free_bytes(gpu):
        raise _Returns(Error.OUT_OF_MEMORY)
    allocation = _Allocation(gpu, size)
    allocations[allocation.address] = allocation
    address[0] = allocation.address


@_exported(3020, c_uint64)
def cuMemFree(address):
    _current()
    _require(address in allocations, Error.INVALID_VALUE, "cuMemAlloc did not give that address")
    _require(
        not allocations[address].user, Error.INVALID_VALUE, "a stream may still use that memory"
    )
    del allocations[address]


def _copy(target, source, size, handle, device, host):
    stream = _owned(streams, handle, "stream")
    allocation = _holding(device, size, stream.gpu)
    _require(allocation, Error.INVALID_VALUE, "the copy is not within one allocation")
    _require(host and not host & DEVICE, Error.INVALID_VALUE, "that is not the host's memory")
    rig.spins += stream.has_kernel
    stream.add(lambda: ctypes.memmove(target & ~DEVICE, source & ~DEVICE, size), [allocation])


@_exported(3020, c_uint64, c_void_p, c_size_t, c_void_p)
def cuMemcpyHtoDAsync(target, source, size, stream):
    _copy(target, source, size, stream, device=target, host=source)


@_exported(3020, c_void_p, c_uint64, c_size_t, c_void_p)
def cuMemcpyDtoHAsync(target, source, size, stream):
    _copy(target, source, size, stream, device=source, host=target)


# ---- Modules and launches


class _Module(NamedTuple):
    gpu: int
    code: ptx.Module


class _Function(NamedTuple):
    gpu: int
    module: int
    name: str


modules, _functions = {}, {}
_translated, _translating = {}, collections.defaultdict(threading.Lock)


@_exported(2000, POINTER(c_void_p), c_void_p)
def cuModuleLoadData(handle, address):
    gpu = _current()
    image, arch = images.read(address), rig.gpus[gpu].arch
    _require(image, Error.INVALID_IMAGE, "that is neither PTX nor a cubin that holds its PTX")
    too_new = Error.INVALID_IMAGE if image.is_cubin else Error.UNSUPPORTED_PTX_VERSION
    _require(image.cuda <= rig.version // 1000, too_new, "the image is of a newer CUDA")
    runs = image.arch <= arch and (not image.is_cubin or image.arch // 10 == arch // 10)
    _require(runs, Error.NO_BINARY_FOR_GPU, f"code for {image.arch} does not run on {arch}")
    translating = _translating[image.ptx]
    _lock.release()  # other threads go on meanwhile
    try:
        with translating:
            if image.ptx not in _translated:
                _translated[image.ptx] = ptx.Module(image.ptx)
    finally:
        _lock.acquire()
    handle[0] = next(_handles)
    modules[handle[0]] = _Module(gpu, _translated[image.ptx])
    rig.loaded.append(image)


@_exported(
    2000, c_void_p, needs_init=False
)  # an earlier test's module may be collected at any time
def cuModuleUnload(handle):
    _owned(modules, handle, "module")
    del modules[handle]


@_exported(2000, POINTER(c_void_p), c_void_p, c_char_p)
def cuModuleGetFunction(function, handle, name):
    module = _owned(modules, handle, "module")
    _require(name.decode() in module.code.kernels, Error.NOT_FOUND, f"there is no kernel {name}")
    function[0] = next(_handles)
    _functions[function[0]] = _Function(module.gpu, handle, name.decode())


def _arguments(sizes, pointers, extra):
    """Copy each argument's bytes, from ``kernelParams`` or from the buffer in ``extra``."""
    _require(bool(pointers) != bool(extra), Error.INVALID_VALUE, "give kernelParams or extra")
    if pointers:
        return [ctypes.string_at(pointers[k], size) for k, size in enumerate(sizes)]
    given, k = {}, 0
    while extra[k]:
        given[extra[k]], k = extra[k + 1], k + 2
    _require(given.keys() == {1, 2}, Error.INVALID_VALUE, "extra needs a buffer and its size")
    offsets, end = [], 0
    for size in sizes:  # each is aligned to its size
        offsets.append(end + -end % size)
        end = offsets[-1] + size
    passed = c_size_t.from_address(given[2]).value
    _require(passed == end, Error.LAUNCH_OUT_OF_RESOURCES, f"{passed} bytes of arguments for {end}")
    return [ctypes.string_at(given[1] + at, size) for at, size in zip(offsets, sizes, strict=True)]


def _reserve_stacks(gpu, code):
    model = rig.gpus[gpu]
    wanted = (code.stack + rig.stack) * model.multiprocessors * model.threads
    if wanted - rig.stacks.get(gpu, 0) > _free_bytes(gpu):
        raise _Returns(Error.OUT_OF_MEMORY)
    rig.stacks[gpu] = max(wanted, rig.stacks.get(gpu, 0))


@_exported(4000, c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p))
def cuLaunchKernel(handle, blocks, gy, gz, threads, by, bz, shared, stream, pointers, extra):
    function, stream = _owned(_functions, handle, "function"), _owned(streams, stream, "stream")
    code = _owned(modules, function.module, "function's module").code
    kernel, gpu = code.kernels[function.name], function.gpu
    _require(0 < blocks < 2**31, Error.INVALID_VALUE, f"a grid cannot have {blocks} blocks")
    _require(0 < threads <= kernel.most_threads, Error.INVALID_VALUE, f"{threads} threads a block")
    _require(gy == gz == by == bz == 1, Error.INVALID_VALUE, "the stand-in has one dimension")
    _require(shared <= 48 * 1024, Error.INVALID_VALUE, "a block has at most 48 KiB without asking")
    arguments = _arguments(kernel.sizes, pointers, extra)
    numbers = [int.from_bytes(argument, "little") for argument in arguments]
    addresses = [number for number in numbers if _holding(number, 1, gpu)]
    used = [_holding(address, 1, gpu) for address in addresses]
    # The traffic that is counted is that from the first array to the end of its allocation.
    metered = (addresses[0], used[0].address + used[0].size - addresses[0]) if used else (0, 0)
    _reserve_stacks(gpu, code)

    def run():
        counts = not rig.faults(function.name) and code.run(
            function.name, blocks, threads, arguments, metered
        )
        if counts and not any(allocation.overrun() for allocation in used):
            rig.ran.append(Ran(gpu, function.name, blocks * threads, numbers[0], counts))
        else:
            rig.faulted.add(gpu)

    stream.add(run, used)
    stream.has_kernel = True
