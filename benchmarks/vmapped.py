"""What XLA makes of a large web's vmapped step for an A100, with the web held once. No GPU is needed.

It needs JAX's CUDA plugin and NVIDIA's ``ptxas``, which the ``benchmark`` extra leaves out for their size.
"""

from __future__ import annotations

import dataclasses
import math
import os
import re

import numpy as np

_A100 = """
gpu_device_info {
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  device_memory_size: 42331013120 memory_bandwidth: 1555200000000 l2_cache_size: 41943040
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 3 } device_description_str: "A100"
"""
_WIDTH = 2**15
_LINE = re.compile(r"^\s*(?:ROOT )?(%\S+) = (.+?) ([\w-]+)\(([^)]*)\)", re.M)


def _bytes(types: str) -> int:
    arrays = re.findall(r"\b(?:[fsu](\d+)|pred)\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )


def step(species: int) -> dict[str, float]:
    """Kernels in a step, and the bytes that they read and write for each cell."""
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"
    import jax
    from jax.experimental.topologies import get_topology_desc

    import gpujax_web as gw
    from benchmarks.cubins import sweep_program
    from benchmarks.timing import timed
    from gpujax_web.compiler.program import precision

    web = gw.FoodWeb.niche(species, 0.15, 0).bioenergetic()
    once = {name: value for name, value in web.params.items() if np.ndim(value)}
    own = {name: value for name, value in web.params.items() if name not in once}
    shared = dataclasses.replace(web, field=lambda t, x, p: web.field(t, x, p | once), params=own)
    program = sweep_program(shared, "float64")
    (device,) = get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1").devices
    there = jax.sharding.SingleDeviceSharding(device)
    with precision():
        state = jax.tree.map(
            lambda it: jax.ShapeDtypeStruct((*it.shape, _WIDTH), it.dtype, sharding=there),
            program.state,
        )
        wide = jax.jit(jax.vmap(program.step, in_axes=-1, out_axes=-1), donate_argnums=0)
        seconds, compiled = timed(lambda: wide.lower(state).compile())
    lines = _LINE.findall(compiled.as_text().partition("ENTRY")[2])
    sizes = {name: _bytes(types) for name, types, _, _ in lines}
    kernels = [it for it in lines if it[2] in ("fusion", "custom-call", "copy")]
    moved = sum(sizes[name] for it in kernels for name in [it[0], *re.findall(r"%[\w.-]+", it[3])])
    return {"kernels": len(kernels), "bytes": moved / _WIDTH, "compile": seconds}
