"""The programs for an accelerator, built and run on a CPU through `Options`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import hmjax
from hmjax.core.backend import options
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.options import Options
from hmjax.core.fitting import fit_rows
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

ON_A_GPU = Options(accelerator=True, lanes=8)


def for_cuda(kernel, arguments):
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return jax.tree.leaves(kernel.function(*structure.unflatten(leaves)))

    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()


@pytest.fixture
def kernels(monkeypatch):
    """Each kernel that is run, with its arguments."""
    seen, usual = {}, Kernel.compiled

    def noted(kernel, device, *arguments):
        seen[kernel] = arguments
        return usual(kernel, device, *arguments)

    monkeypatch.setattr(Kernel, "compiled", noted)
    return seen


def texts_of(kernels):
    return [for_cuda(*each) for each in dict(kernels).items()]


def has_callback(text):
    return bool(re.search(r"custom_call @\w*callback", text))


@pytest.mark.long
def test_its_regime_fits_are_the_cpus_from_fewer_loops(kernels):
    model, rows = (
        hmjax.Recruitment(),
        batch_rows(*SCENARIOS["recruitment-2"].simulate(range(12), 0)),
    )
    on_cpu = model.search(rows, starts=8)
    loops_on_cpu = "".join(texts_of(kernels)).count("stablehlo.while")
    kernels.clear()
    on_gpu = model.search(rows, starts=8, options=ON_A_GPU)
    texts = texts_of(kernels)
    assert not any(map(has_callback, texts))
    assert 0 < "".join(texts).count("stablehlo.while") < loops_on_cpu
    np.testing.assert_array_equal(on_gpu.status, on_cpu.status)
    np.testing.assert_allclose(on_gpu.nll, on_cpu.nll, atol=1e-7)
    np.testing.assert_allclose(on_gpu.se["sigma"], on_cpu.se["sigma"], rtol=1e-3)


@pytest.mark.long
def test_a_sparse_determinant_inside_a_likelihood_stays_on_the_device(kernels):
    y = np.random.default_rng(0).normal(size=(2, 200))
    precision = hmjax.Sparse.of(sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (200, 200)))

    def nll(p, y):
        return -hmjax.densities.GMRF(precision * p["tau"]).logpdf(y)

    def tau(how):
        return fit_rows(nll, {"tau": hmjax.positive(1.0)}, y, how).estimates["tau"]

    exact = 200 / np.einsum("ni,ij,nj->n", y, precision.toarray(), y)
    np.testing.assert_allclose(tau(Options(accelerator=True, lanes=1)), exact, 1e-6)
    assert not any(map(has_callback, texts_of(kernels)))
    np.testing.assert_allclose(tau(Options(lanes=1)), exact, 1e-6)
    with pytest.raises(NotImplementedError, match="host_callbacks"):
        texts_of(kernels)


@pytest.mark.long
def test_every_kernel_of_a_study_lowers_for_cuda_without_callbacks(kernels, monkeypatch):
    def walk(p, y):
        errors = ((y - p["u"]) / p["sd"]) ** 2 / 2 + jnp.log(p["sd"])
        return errors.sum() + (jnp.diff(p["u"]) ** 2).sum()

    def simulate(scenario, random):
        return random.normal(size=80).cumsum() + random.normal(size=80), {"sd": 1.0}

    monkeypatch.setattr(options.jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("hmjax.core.objective.problem._ACCELERATOR_LANES", ON_A_GPU.lanes)
    declared = {"sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(80))}
    candidate = hmjax.Candidate(walk, declared, derive=lambda p: p["u"].sum())
    assert hmjax.Study(simulate, {"walk": candidate}).run(2).replicates["usable"].all()
    laplace = len(kernels)
    hmjax.load_study("recruitment-2", fit={"regimes": [2]}).run(2)
    assert 3 <= laplace < len(kernels) - 3
    assert not any(map(has_callback, texts_of(kernels)))
