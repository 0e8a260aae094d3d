import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmjax
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.logarithm import log


def test_the_fast_logarithm_is_numpys():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 50_001), 1 + np.linspace(-0.5, 1, 50_001)])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    unusual = jnp.array([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(log(unusual), jnp.log(unusual))
    assert jax.grad(jax.grad(log))(4.0) == -1 / 16


def test_a_lanewise_likelihood_fits_as_a_plain_one():
    def nll(p, y):
        return (0.5 * ((y - p["mu"]) / p["sd"]) ** 2 + jnp.log(p["sd"])).sum(0)

    y = np.random.default_rng(0).normal(size=(70, 30))
    parameters = {"mu": 1.0, "sd": hmjax.positive(2.0)}
    batch = hmjax.fit_batch(hmjax.lanewise(nll), parameters, y)
    np.testing.assert_allclose(batch.values, np.c_[y.mean(1), y.std(1)], atol=1e-8)
    np.testing.assert_allclose(batch.se["mu"], hmjax.fit_batch(nll, parameters, y).se["mu"], 1e-6)


@pytest.mark.parametrize(
    "function",
    [lambda a, b: a + 0 * b.astype(int), lambda a, b: a @ b.T, lambda a, b: jnp.sort(a) + b],
    ids=["an argument that XLA drops", "a product", "a sort"],
)
def test_asking_to_fuse_is_always_safe(function):
    a, b = np.random.default_rng(0).normal(size=(2, 4, 8))
    run = Kernel(function, fuse=True).compiled(jax.devices()[0], a, b)
    np.testing.assert_allclose(run(a, b), function(jnp.array(a), jnp.array(b)))


def python(code, **environment):
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


@pytest.mark.thorough
def test_several_devices_all_work_and_give_the_same_digits():
    code = """
import hmjax, jax, numpy as np
from hmjax.core.optimise.bfgs import Bfgs
from hmjax.core.optimise.pool import pool_kernel
def nll(p, y): return ((y - p["mu"]) ** 4).sum()
batch = hmjax.fit_batch(nll, {"mu": 0.0}, np.random.default_rng(0).normal(size=(200, 9)))
kernel = pool_kernel(Bfgs(False), batch.origin.problem.function, True)
print(len(kernel._compiled), batch.values.tolist())
"""
    one, three = (python(code, JAX_NUM_CPU_DEVICES=count).split(" ", 1) for count in "13")
    assert (one[0], three[0]) == ("1", "3")
    assert one[1] == three[1]


@pytest.mark.long
@pytest.mark.parametrize("imports", ["hmjax, jax", "jax, hmjax"])
def test_importing_turns_on_float64_and_nothing_else(imports):
    state = "(sorted(os.environ.items()), jax.config.values | {'jax_enable_x64': None})"
    ours = python(f"import os, {imports}; print(jax.numpy.zeros(1).dtype, {state})")
    assert ours == python(f"import os, jax; jax.numpy.zeros(1); print('float64', {state})")
