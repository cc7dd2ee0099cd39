"""Reads what ``cuModuleLoadData`` is given: PTX, or a cubin that was compiled with line information.

Such a cubin is an ELF file that holds the PTX from which it was made. That is what the stand-in runs.
"""

import ctypes
import re
import struct
from typing import NamedTuple


class Image(NamedTuple):
    ptx: str
    is_cubin: bool
    arch: int
    cuda: int  # the major version that made it


def _section(address, wanted):
    """Return the bytes of a 64-bit ELF file's section, or none."""
    header = ctypes.string_at(address, 64)
    (table,), (size, count, names) = (
        struct.unpack_from("<Q", header, 40),
        struct.unpack_from("<3H", header, 58),
    )
    sections = [
        struct.unpack_from("<I20xQQ", ctypes.string_at(address + table + k * size, size))
        for k in range(count)
    ]
    for name, offset, length in sections:
        if ctypes.string_at(address + sections[names][1] + name) == wanted:
            return ctypes.string_at(address + offset, length)
    return b""


def read(address):
    """Return the image at this address, or None if it is not one."""
    is_cubin = ctypes.string_at(address)[:4] == b"\x7fELF"
    data = _section(address, b".nv_debug_ptx_txt") if is_cubin else ctypes.string_at(address)
    text = data.replace(b"\0", b"\n").decode(errors="replace")
    if not (head := re.search(r"\.version (\d+)\.\d+\s+\.target sm_(\d+)", text)):
        return None
    return Image(text, is_cubin, arch=int(head[2]), cuda=int(head[1]) + 4)  # PTX 8 is CUDA 12's
