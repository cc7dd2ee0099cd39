"""The stand-in refuses what a real driver would, or the other tests would show nothing."""

import ctypes
import threading
import time

import numpy as np
import pytest

from gpujax_web.backends import gpus
from tests.stand_in import driver
from tests.stand_in.driver import rig

cuda = pytest.importorskip("cuda.bindings.driver")

SOURCE = """
extern "C" __global__ void __launch_bounds__(64) fill(double* to, int first, double value) {
  to[first + (int)threadIdx.x] = value;
}
"""


def ok(result):
    assert result[0] == cuda.CUresult.CUDA_SUCCESS
    return result[1] if result[1:] else None


def refused(result):
    """Return the error's name. The stand-in must also have noted the broken rule."""
    name = result[0].name.removeprefix("CUDA_ERROR_")
    assert rig.violations.pop().startswith(name)
    return name


def finished(stream):
    while (status := cuda.cuStreamQuery(stream)[0]) == cuda.CUresult.CUDA_ERROR_NOT_READY:
        time.sleep(0.001)
    return status.name.removeprefix("CUDA_").removeprefix("ERROR_")


class Session:
    """A context, a stream, 64 doubles and the kernel, on the first of four GPUs."""

    def __init__(self):
        self.nvrtc = next(gpus.nvrtc.installed())
        ok(cuda.cuInit(0))
        ok(cuda.cuCtxPushCurrent(ok(cuda.cuDevicePrimaryCtxRetain(0))))
        self.stream, self.memory = ok(cuda.cuStreamCreate(1)), int(ok(cuda.cuMemAlloc(512)))
        self.module = ok(cuda.cuModuleLoadData(self.nvrtc.compile(SOURCE, 80)))
        self.kernel = ok(cuda.cuModuleGetFunction(self.module, b"fill"))

    def launch(self, address=None, first=0, blocks=1, threads=64, size=24, stream=None):
        words = np.array([address or self.memory, first, np.float64(7).view(int)])
        length = ctypes.c_size_t(size)
        extra = np.array([1, words.ctypes.data, 2, ctypes.addressof(length), 0])
        shape = blocks, 1, 1, threads, 1, 1
        stream = stream or self.stream
        return cuda.cuLaunchKernel(self.kernel, *shape, 0, stream, 0, extra.ctypes.data)


@pytest.fixture
def session(machine):
    machine("4 A100s")
    yield Session()
    assert not rig.violations
    driver.context_stack().clear()
    rig.reset()


def test_nothing_works_before_cuinit(machine):
    machine("T4")
    assert refused(cuda.cuDeviceGetCount()) == "NOT_INITIALIZED"


def test_a_context_is_current_on_one_thread(session):
    results = []
    thread = threading.Thread(target=lambda: results.append(cuda.cuMemAlloc(8)))
    thread.start()
    thread.join()
    assert refused(results[0]) == "INVALID_CONTEXT"
    ok(cuda.cuCtxPushCurrent(ok(cuda.cuDevicePrimaryCtxRetain(1))))
    assert refused(session.launch()) == "INVALID_HANDLE"


def test_a_stream_works_in_order_and_only_when_it_is_waited_for(session):
    values = np.zeros(64)
    ok(session.launch())
    ok(cuda.cuMemcpyDtoHAsync(values.ctypes.data, session.memory, 512, session.stream))
    assert not values.any() and rig.spins == 1
    assert refused(session.launch(stream=ok(cuda.cuStreamCreate(1)))) == "INVALID_VALUE"
    assert refused(cuda.cuMemFree(session.memory)) == "INVALID_VALUE"
    assert finished(session.stream) == "SUCCESS" and (values == 7).all()
    ok(cuda.cuMemFree(session.memory))


def test_sizes_and_limits(session):
    assert refused(session.launch(size=20)) == "LAUNCH_OUT_OF_RESOURCES"
    for shape in {"threads": 65}, {"blocks": 0}, {"blocks": 2**31}:
        assert refused(session.launch(**shape)) == "INVALID_VALUE"
    host = np.zeros(65).ctypes.data
    assert refused(cuda.cuMemcpyHtoDAsync(session.memory, host, 520, session.stream))
    assert refused(cuda.cuMemAlloc(0)) == "INVALID_VALUE"
    assert cuda.cuMemAlloc(2**40)[0] == cuda.CUresult.CUDA_ERROR_OUT_OF_MEMORY


def test_code_must_suit_the_gpu_and_the_driver(session):
    assert refused(cuda.cuModuleLoadData(session.nvrtc.compile(SOURCE, 75))) == "NO_BINARY_FOR_GPU"
    assert refused(cuda.cuModuleLoadData(b"not code\0")) == "INVALID_IMAGE"
    rig.version = 11_080
    assert refused(cuda.cuModuleLoadData(session.nvrtc.compile(SOURCE, 80))) == "INVALID_IMAGE"
    ok(cuda.cuModuleUnload(session.module))
    assert refused(session.launch()) == "INVALID_HANDLE"


@pytest.mark.parametrize("mistake", ["the host's memory", "past the end"])
def test_a_fault_is_sticky(session, mistake):
    host = np.zeros(64)
    ok(session.launch(first=1) if mistake == "past the end" else session.launch(host.ctypes.data))
    assert finished(session.stream) == "ILLEGAL_ADDRESS"
    assert cuda.cuMemAlloc(8)[0] == cuda.CUresult.CUDA_ERROR_ILLEGAL_ADDRESS
