import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hmjax
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.logarithm import log
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise import bfgs, pool
from hmjax.core.parameters.layout import Layout
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.studies.published.recruitment_scenarios import SCENARIOS


def test_the_fast_logarithm_is_numpys():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 50_001), 1 + np.linspace(-0.5, 1, 50_001)])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    unusual = jnp.array([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(log(unusual), jnp.log(unusual))
    assert jax.grad(jax.grad(log))(4.0) == -1 / 16


@given(st.integers(0, 2**32))
def test_coordinates_and_values_are_inverse_and_the_same_in_numpy_and_jax(seed):
    random = np.random.default_rng(seed)
    layout = Layout(
        {
            "a": hmjax.bounded([0, 2, 0, -3], [-np.inf, 1, -2, -np.inf], [np.inf, np.inf, 5, 0]),
            "b": hmjax.positive([1, 1, 3], groups=[0, 0, None]),
            "c": hmjax.probabilities([[0.5, 0.2, 0.3], [0, 0.5, 0.5], [0, 0, 1]]),
        }
    )
    x = random.normal(0, 2, (5, layout.size))
    values = layout.decode(x)
    assert ((values >= layout.elements.lower) & (values <= layout.elements.upper)).all()
    np.testing.assert_allclose(layout.elements.split(values)["c"].sum(-1), 1)
    np.testing.assert_allclose(layout.decode(layout.encode(values, 1e-30)), values, atol=1e-12)
    np.testing.assert_allclose(layout.blocks.decode_flat(x.T, layout.constants, jnp).T, values)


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


def for_cuda(kernel, arguments):
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return jax.tree.leaves(kernel.function(*structure.unflatten(leaves)))

    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()


@pytest.mark.parametrize("initial", ["free", [1, 0]])
def test_the_batch_path_lowers_for_cuda_without_callbacks(initial):
    model = hmjax.Recruitment(initial=initial)
    layout = Layout(model.parameters())
    rows = batch_rows(*SCENARIOS["recruitment-2"].simulate(range(4), 0))
    objective = Problem.of(hmjax.lanewise(model.likelihood), layout, rows, 4).objective
    problem = Problem(objective, layout, rows, 4, 2048, 2048)
    x, series = np.zeros((2048, layout.size)), np.zeros(2048, int)
    queue = pool.queue_of(problem, bfgs.Start(x, x, x, series), series, series)
    for kernel, arguments in [
        (pool.pool_kernel(objective, False), (pool.idle_pool(problem), queue, layout.constants)),
        (Kernel(objective.derivatives, fuse=False), (x, layout.constants, problem.rows(series))),
    ]:
        text = for_cuda(kernel, arguments)
        assert "stablehlo.while" in text
        assert "custom_call" not in text


@pytest.mark.long
def test_every_kernel_of_a_study_lowers_for_cuda_without_callbacks(monkeypatch, optimised):
    seen, usual = {}, Kernel.compiled

    def noted(kernel, device, *arguments):
        seen[kernel] = arguments
        return usual(kernel, device, *arguments)

    def walk(p, y):
        return (((y - p["u"]) / p["sd"]) ** 2 / 2 + jnp.log(p["sd"])).sum() + (
            jnp.diff(p["u"]) ** 2
        ).sum()

    def simulate(scenario, random):
        return random.normal(size=80).cumsum(), {"sd": 1.0}

    monkeypatch.setattr(Kernel, "compiled", noted)
    declared = {"sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(80))}
    hmjax.Study(
        simulate, {"walk": hmjax.Candidate(walk, declared, derive=lambda p: p["u"].sum())}
    ).run(2)
    laplace = len(seen)
    hmjax.load_study("recruitment-2", fit={"regimes": [2]}).run(2)
    hmjax.load_study("msy", only={"history": "upward shift"}).run(1)
    assert 3 <= laplace < len(seen) - 5
    guilty = Kernel(
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((2,), float), x), fuse=False
    )
    with pytest.raises(ValueError, match=r"callback|lowering platform"):  # so export is a check
        for_cuda(guilty, (np.ones(2),))
    for kernel, arguments in seen.items():
        assert not re.search(r"custom_call @\w*callback", for_cuda(kernel, arguments))


def python(code, **environment):
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


@pytest.mark.long
def test_several_devices_all_work_and_give_the_same_digits():
    code = """
import hmjax, jax, numpy as np
from hmjax.core.search.pool import pool_kernel
from hmjax.core.likelihood.objective import Objective
from hmjax.core.likelihood.forms import batched
from hmjax.core.parameters.layout import Layout
def nll(p, y): return ((y - p["mu"]) ** 4).sum()
batch = hmjax.fit_batch(nll, {"mu": 0.0}, np.random.default_rng(0).normal(size=(200, 9)))
kernel = pool_kernel(Objective(batched(nll), Layout({"mu": 0.0}).blocks), True, True)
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
