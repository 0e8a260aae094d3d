"""The kernel launches in one BFGS step, compiled for an H100. It needs no GPU, and runs nothing.

    pip install ".[cuda]"
    python benchmarks/gpu/launches.py [MODEL ...]

A step has its share of refilling the pool. A loop of unknown length, such as Newton's, counts once,
and a branch as its cheapest side. "Plain" is the same program with XLA's own scans.
"""

import os
import re
import sys
import time
from functools import cache, partial

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jax
from gpu_models import MODELS
from jax.experimental import topologies

from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.options import tracing_for_accelerator
from hmjax.core.optimise import pool

H100 = """
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 8 minor: 9 patch: 4 }
gpu_device_info {
  cuda_compute_capability { major: 9 }  clock_rate_ghz: 1.98
  core_count: 132  fpus_per_core: 128
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000
}"""
SERIES = 2048
LAUNCHING = {"fusion", "custom-call", "copy", "sort"}


class Found(Exception):
    """Ends a fit at its first search."""


def search_of(model):
    """The optimiser and objective of a model's pool on an accelerator, and the pool's arguments."""

    def stop(optimiser, problem, starts, series, finished):
        problem = problem.with_function(problem.function, SERIES)
        queue = pool.queue_of(problem, starts, series, series[:1])
        arguments = pool.idle_pool(optimiser, problem), queue, problem.layout.constants
        raise Found(optimiser, problem.compiled, arguments)

    usual, pool.minimise = pool.minimise, stop
    try:
        with tracing_for_accelerator(True):
            MODELS[model](1)()
    except Found as found:
        return found.args
    finally:
        pool.minimise = usual
    raise AssertionError("The fit made no search.")


def compiled_for_h100(kernel, arguments):
    card = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices[0]
    there = jax.sharding.SingleDeviceSharding(card)
    kinds = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments
    )
    return kernel.function.lower(*kinds).compile()


def launches_a_round(text):
    """Those of the pool's outer loop, from the compiled program's text."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    lines = {name: body.splitlines() for _, name, body in blocks}

    def of_line(line):
        operation = re.search(r" ([a-z-]+)\(", line)[1]
        called = [*map(of_block, re.findall(r"(?:body|condition|to_apply)=%([\w.-]+)", line))]
        if operation == "while":
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            return sum(called) * (int(turns[1]) if turns else 1)
        if operation == "conditional":
            sides = re.search(r"branch_computations=\{.*?\}|true_computation=\S+ \S+", line)[0]
            return min(map(of_block, re.findall(r"%([\w.-]+)", sides)))
        return sum(called) if operation == "call" else int(operation in LAUNCHING)

    @cache
    def of_block(name):
        return sum(of_line(line) for line in lines[name] if " = " in line)

    (entry,) = (name for is_entry, name, _ in blocks if is_entry)
    return max(of_line(line) for line in lines[entry] if " while(" in line)


def main(*models):
    print(f"{SERIES:,} searches side by side\n{'':22}{'Launches':>9}{'Plain':>7}  Compiling, CPU s")
    for model in models or MODELS:
        optimiser, function, arguments = search_of(model)
        steps = pool.steps_a_round(function)
        counts, seconds = [], []
        plain = Kernel(partial(pool.advance, optimiser, function))
        for kernel in (pool.pool_kernel(optimiser, function, False), plain):
            begun = time.process_time()
            counts.append(launches_a_round(compiled_for_h100(kernel, arguments).as_text()) / steps)
            seconds.append(time.process_time() - begun)
        print(f"{model:22}{counts[0]:9.0f}{counts[1]:7.0f}  {seconds[0]:.0f} and {seconds[1]:.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
