"""What we ask of XLA, on releases that have faults or lack options, and on accelerators."""

import ast
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hmjax.core.compute import xla

import hmjax
from hmjax.core.backend.kernel import Kernel, jit
from hmjax.core.objective import problem
from hmjax.core.objective.likelihood import batched
from hmjax.core.parameters.layout import Layout


def test_a_long_sum_of_products_is_right():
    """JAX 0.10.2 gets the last rows wrong under a bare `jit`."""
    x = np.random.default_rng(0).normal(size=(16_385, 3))

    def squares(x):
        return jax.vmap(lambda row: ((jnp.eye(3) @ row) ** 2).sum())(x)

    for compiled in (jit(squares), Kernel(squares, fuse=False).compiled(jax.devices()[0], x)):
        np.testing.assert_allclose(compiled(x), (x**2).sum(1), 1e-12)


def test_a_bare_jit_is_only_where_a_kernel_holds_it():
    package = Path(hmjax.__file__).parent
    with_bare_jit = {
        file.relative_to(package).as_posix()
        for file in package.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and ast.unparse(node) == "jax.jit"
    }
    traced_inside_kernels = {"core/laplace/marginal.py", "core/likelihood/objective.py"}
    traced_inside_kernels |= {"core/results/delta.py", "core/sampling/nuts.py", "markov/tuned.py"}
    traced_inside_kernels |= {"core/compute/blocks.py"}
    assert with_bare_jit == {"core/compute/kernel.py", "core/solving.py", *traced_inside_kernels}


def test_an_option_that_xla_lacks_is_left_out():
    lowered = jax.jit(jnp.negative).lower(1.0)
    options = xla.PLAIN_OPTIONS | {"xla_cpu_no_such_thing": True}
    assert xla.with_offered(options, lowered.compile)(2.0) == -2


def test_a_release_that_was_not_tested_takes_the_ordinary_way(monkeypatch):
    monkeypatch.setattr(xla, "NEWEST_THAT_FUSES", (0, 1))
    monkeypatch.setattr(Kernel, "_compile_fused", pytest.fail)
    run = Kernel(lambda x: 2 * x, fuse=True).compiled(jax.devices()[0], np.ones(2))
    assert run(np.ones(2)).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("parameters", "observations", "gigabytes", "lanes"),
    [(3, 50, 16, 2048), (130, 50, 40, 2048), (3, 20_000, 40, 2048), (3, 20_000, 8, 512)],
)
def test_an_accelerators_pool_is_sized_by_its_memory(
    monkeypatch, parameters, observations, gigabytes, lanes
):
    device = SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
    )
    monkeypatch.setattr(problem, "worker_devices", lambda: [device])
    layout, data = Layout({"b": np.zeros(parameters)}), np.zeros((1, observations))
    assert problem.Problem.of(batched(jnp.add), layout, data, 1).lanes == lanes


@pytest.mark.long
def test_a_limit_on_the_cores_holds_xla_and_blas_too():
    code = """
import hmjax, numpy as np, threadpoolctl, os
from hmjax.core.compute.blas import for_blocks_of
with for_blocks_of(5000):
    pools = threadpoolctl.threadpool_info()
print(os.environ["PJRT_NPROC"], max(one["num_threads"] for one in pools))
"""
    environment = os.environ | {"HMJAX_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.split() == ["1", "1"]
