"""The process in which NVRTC runs. It is a script, so that it starts without importing JAX.

Its argument is the library to load, and its input a request in JSON. It answers an empty request
with NVRTC's version and architectures, and any other with the compiled code.
"""

from __future__ import annotations

import ctypes
import json
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def _call(function: Callable[..., tuple[Any, ...]], *arguments: object) -> list[Any]:
    """Call a function of NVRTC, and return its outputs. An error ends the process."""
    status, *outputs = function(*arguments)
    if status:
        sys.exit(status.name)
    return outputs


def _description() -> bytes:
    from cuda.bindings import nvrtc

    (architectures,) = _call(nvrtc.nvrtcGetSupportedArchs)
    return json.dumps([_call(nvrtc.nvrtcVersion), list(architectures)]).encode()


def _compiled(source: str, options: list[str], cubin: bool) -> bytes:
    from cuda.bindings import nvrtc

    (program,) = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"fused.cu", 0, [], [])

    def output(kind: str) -> bytes:
        (size,) = _call(getattr(nvrtc, f"nvrtcGet{kind}Size"), program)
        buffer = bytearray(size)
        _call(getattr(nvrtc, f"nvrtcGet{kind}"), program, buffer)
        return bytes(buffer)

    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [it.encode() for it in options])
    if status:
        log = output("ProgramLog").decode(errors="replace").splitlines()
        sys.exit(next((line for line in log if "error" in line), status.name))
    return output("CUBIN" if cubin else "PTX")


def main(library: str) -> None:
    request = json.load(sys.stdin.buffer)
    if library:
        ctypes.CDLL(library)  # cuda-bindings takes the one that is already loaded
    if not request:
        sys.stdout.buffer.write(_description())
        return
    image = _compiled(request["source"], request["options"], request["cubin"])
    answer = request["header"].encode() + image
    if request["key"]:
        cache = runpy.run_path(str(Path(__file__).with_name("cache.py")))
        cache["save"](request["key"], answer)
    sys.stdout.buffer.write(answer)


if __name__ == "__main__":
    main(sys.argv[1])
