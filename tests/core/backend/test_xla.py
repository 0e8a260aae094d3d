"""What we ask of XLA, on releases that have faults or lack options, and on accelerators."""

import ast
import gc
import os
import re
import subprocess
import sys
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmjax
from hmjax.core.backend import kernel
from hmjax.core.backend.kernel import Kernel, jit
from hmjax.core.backend.options import Options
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
    inside_kernels = """backend/kernel backend/parallel objective/plain objective/programs
        objective/public solving objective/laplace/marginal results/delta sampling/nuts"""
    of_core = {name for name in with_bare_jit if name.startswith("core/")}
    assert of_core == {f"core/{name}.py" for name in inside_kernels.split()}
    assert len(with_bare_jit - of_core) == 2  # the forward algorithm, and draws from a key


def test_the_package_uses_only_the_public_jax_and_reads_no_bytecode():
    source = "".join(file.read_text("utf-8") for file in Path(hmjax.__file__).parent.rglob("*.py"))
    assert not re.search(r"jax\._src|import dis\b|co_code|__name__ [!=]= \"\w*Trace", source)


def test_an_option_that_xla_lacks_is_left_out():
    lowered = jax.jit(jnp.negative).lower(1.0)
    options = kernel.PLAIN_OPTIONS | {"xla_cpu_no_such_thing": True}
    assert kernel.with_offered(options, lowered.compile)(2.0) == -2


def test_a_release_that_was_not_tested_takes_the_ordinary_way(monkeypatch):
    monkeypatch.setattr(kernel, "NEWEST_THAT_FUSES", (0, 1))
    monkeypatch.setattr(Kernel, "_marked", pytest.fail)
    run = Kernel(lambda x: 2 * x, fuse=True).compiled(jax.devices()[0], np.ones(2))
    assert run(np.ones(2)).tolist() == [2, 2]


@pytest.mark.parametrize(("operations", "level"), [(5, 2), (6, 0)])
def test_a_vast_program_is_not_optimised(monkeypatch, operations, level):
    asked = []
    monkeypatch.setattr(kernel, "_MOST_OPTIMISED", 5)
    monkeypatch.setattr(kernel, "_compile", lambda lowered, options, *_: asked.append(options))
    chain = Kernel(lambda x: reduce(lambda y, _: jax.lax.sin(y), range(operations), x))
    chain.compiled(jax.devices()[0], np.ones(2))
    assert asked[0]["xla_backend_optimization_level"] == level


def test_garbage_is_collected_again_after_tracing_fails():
    with pytest.raises(ZeroDivisionError):
        Kernel(lambda x: 1 / 0)(np.ones(2))
    assert gc.isenabled()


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
    monkeypatch.setattr(problem.parallel, "worker_devices", lambda most: [device])
    layout, data = Layout({"b": np.zeros(parameters)}), np.zeros((1, observations))
    assert (
        problem.Problem.of(batched(jnp.add), layout, data, 1, Options(accelerator=True)).lanes
        == lanes
    )


@pytest.mark.long
def test_a_limit_on_the_cores_holds_xla_and_blas_too():
    code = """
import hmjax, numpy as np, threadpoolctl, os
from hmjax.core.backend.blas import for_blocks_of
with for_blocks_of(5000):
    pools = threadpoolctl.threadpool_info()
print(os.environ["PJRT_NPROC"], max(one["num_threads"] for one in pools))
"""
    environment = os.environ | {"HMJAX_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.split() == ["1", "1"]
