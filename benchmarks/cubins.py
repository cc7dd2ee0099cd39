"""Builds the fused kernel's real machine code with no GPU, and reads it."""

from __future__ import annotations

import collections
import importlib.metadata
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

import gpujax_web as gw
from gpujax_web.analyses.regimes.follow import follow
from gpujax_web.backends import nvrtc, simd_code
from gpujax_web.backends.source import kernel_source
from gpujax_web.compiler.program import Program, precision
from gpujax_web.compiler.slots import lowered
from gpujax_web.execution.setup import Setup
from gpujax_web.integrate.stepping import Stepper

_INSTRUCTION = re.compile(r"/\*[0-9a-f]+\*/\s+(?:@!?\w+\s+)?([\w.]+)(.*);")
_FLOAT64 = re.compile(r"D(ADD|MUL|FMA|SETP)|.*(F64|64H)")


def sweep_program(model: gw.Model, dtype: str) -> Program:
    setup = Setup(model, 1e-5)
    with precision():
        return follow(Stepper(setup.system if dtype == "float64" else setup.single, setup.method))


def build(program: Program, arch: int, folder: str | Path) -> Path:
    """The cubin for ``sm_<arch>``, by all the work that a sweep would do for it."""
    source, _ = kernel_source(lowered(program, simd_code.target()))
    cubin = Path(folder, f"sm_{arch}.cubin")
    cubin.write_bytes(next(nvrtc.installed()).compile(source, arch))
    return cubin


def _nvdisasm() -> Any:
    if found := shutil.which("nvdisasm"):
        return found
    files = importlib.metadata.files("nvidia-cuda-nvdisasm") or []
    return next(file.locate() for file in files if file.stem == "nvdisasm")


def _longest_loop(text: str) -> list[str]:
    """The instructions between the furthest backward branch and its label."""
    labels, names, loop = {}, [], []
    for line in text.splitlines():
        if line.endswith(":"):
            labels[line[:-1]] = len(names)
        elif match := _INSTRUCTION.search(line):
            names.append(match[1])
            target = re.search(r"`\((.*)\)", match[2])
            if match[1].startswith("BRA") and target and target[1] in labels:
                loop = max(loop, names[labels[target[1]] :], key=len)
    return loop


def read(cubin: Path) -> dict[str, int]:
    """Registers for each thread, and counts of the instructions in the loop over steps."""
    text = subprocess.run([_nvdisasm(), cubin], capture_output=True, text=True, check=True).stdout
    (steps,) = (part for part in text.split(".type") if re.match(r".*5steps.*@function", part))
    loop = collections.Counter(_longest_loop(steps))
    registers = re.findall(r"SHI_REGISTERS=(\d+)", text)
    return {
        "registers": max(map(int, registers), default=0),
        "instructions": loop.total(),
        "float64": sum(count for name, count in loop.items() if _FLOAT64.match(name)),
        "spills": sum(count for name, count in loop.items() if name.startswith(("LDL", "STL"))),
    }
