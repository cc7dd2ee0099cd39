"""The warnings that say why a GPU or a fast kernel is not used, and what to do about it."""

from __future__ import annotations

_QUIET = "Or set JAX_PLATFORMS=cpu to stay on the CPU without this warning."
_INSTEAD = "so the CPU does the work, or XLA on the GPU if JAX has it and that is faster"
_REPORT = "Run `gpujax-web check`, and report what it prints"

NO_DRIVER = (
    "This machine seems to have an NVIDIA GPU, but its driver (libcuda) cannot be loaded, so the CPU "
    f"does the work. Install the driver, or start the container with --gpus all. {_QUIET}"
)
OLD_DRIVER = (
    f"The NVIDIA driver is too old for CUDA 12, {_INSTEAD}. Update it to 525 or later. {_QUIET}"
)
NO_BINDINGS = (
    f"The GPU's kernel needs the package cuda-bindings, {_INSTEAD}. Install it, and restart Python. "
    f"{_QUIET}"
)
NO_NVRTC = (
    f"The GPU's kernel needs NVIDIA's compiler NVRTC, which is not installed, {_INSTEAD}. Install "
    f"gpujax-web's 'fused' extra, and restart Python. {_QUIET}"
)
NO_MEMORY = (
    "The GPU has too little free memory, so the CPU does its work, and nothing is lost. Close "
    "other programs that use it, or set XLA_PYTHON_CLIENT_PREALLOCATE=false before importing JAX."
)


def driver_failed(error: str) -> str:
    return (
        f"The NVIDIA driver gives no GPU ({error}), so the CPU does the work. Check that nvidia-smi "
        f"works and that CUDA_VISIBLE_DEVICES does not hide the GPU; after an update, reboot. {_QUIET}"
    )


def nvrtc_too_new_for_driver(nvrtc: int, driver: int) -> str:
    return (
        f"NVRTC is for CUDA {nvrtc}, and the NVIDIA driver is too old for that, {_INSTEAD}. Update the "
        f"driver, or install nvidia-cuda-nvrtc-cu{driver} and restart Python. {_QUIET}"
    )


def nvrtc_too_new_for_gpu(nvrtc: int, name: str) -> str:
    return (
        f"NVRTC {nvrtc} cannot compile for the {name}, {_INSTEAD}. Install gpujax-web's 'fused' extra, "
        f"whose NVRTC 12 can, and restart Python. {_QUIET}"
    )


def gpu_too_old(name: str) -> str:
    return (
        f"The {name} is too old for CUDA 12, which needs a Maxwell GPU or later, so the CPU does the "
        "work. Set JAX_PLATFORMS=cpu to silence this warning."
    )


def no_c_compiler(error: str) -> str:
    return (
        f"Without a GPU, GPUJAX_WEB_COMPILER=fused needs a C compiler, and that failed ({error}). The "
        "usual kernel does the work. Name a compiler in CC, or unset GPUJAX_WEB_COMPILER."
    )


def faulted(error: str) -> str:
    return (
        f"The GPU had a fault ({error}), so the CPU does its work, and nothing is lost. Restart Python "
        f"to use the GPU again. {_REPORT}."
    )


def failed(error: str) -> str:
    return (
        f"The GPU's kernel is not used, because it failed ({error}). The CPU does its work, and nothing "
        f"is lost. {_REPORT}. {_QUIET}"
    )


def vmapped_on(name: str) -> str:
    return (
        f"The GPU's own kernel needs an NVIDIA GPU, so XLA runs this model on the {name}, where it was "
        "timed to be faster than the CPU. XLA rounds differently, which moves chaotic orbits: set "
        "JAX_PLATFORMS=cpu for results that repeat to the bit."
    )


def unsupported(operation: str, line: str) -> str:
    where = f" ({line})" if line else ""
    return (
        f"The fast kernels cannot compile this run's {operation}{where}, so XLA runs it, some 20 times "
        "slower. To keep the speed, use the default solver, and write the model without that operation."
    )
