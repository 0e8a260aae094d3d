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
from hmjax.core.backend.parallel import run_in_threads
from hmjax.core.fitting import fit_rows
from hmjax.core.objective.plain import HostObjective
from hmjax.core.optimise import pool
from hmjax.core.optimise.starts import StartsFrom
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.studies.cluster import device_of
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

ON_A_GPU = Options(accelerator=True, lanes=8)


def for_cuda(kernel, arguments):
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return jax.tree.leaves(kernel.function(*structure.unflatten(leaves)))

    return jax.jit(flat).trace(*leaves).lower(lowering_platforms=("cuda",)).as_text()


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
def test_its_regime_fits_are_the_cpus_from_kernels_in_place_of_scans(kernels):
    model, rows = (
        hmjax.Recruitment(),
        batch_rows(*SCENARIOS["recruitment-2"].simulate(range(12), 0)),
    )
    on_cpu = model.search(rows, starts=8)
    assert "triton" not in "".join(texts_of(kernels))
    kernels.clear()
    on_gpu = model.search(rows, starts=8, options=ON_A_GPU)
    texts = texts_of(kernels)
    assert not any(map(has_callback, texts))
    assert sum("triton" in text for text in texts) >= 2  # the search and the Hessian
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
    assert any(map(has_callback, texts_of(kernels)))


@pytest.mark.long
def test_every_kernel_of_a_study_lowers_for_cuda_without_callbacks(kernels, monkeypatch):
    def walk(p, y):
        errors = ((y - p["u"]) / p["sd"]) ** 2 / 2 + jnp.log(p["sd"])
        return errors.sum() + (jnp.diff(p["u"]) ** 2).sum()

    def simulate(scenario, random):
        return random.normal(size=80).cumsum() + random.normal(size=80), {"sd": 1.0}

    monkeypatch.setattr(options.jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("hmjax.core.objective.problem._ACCELERATOR_LANES", [ON_A_GPU.lanes])
    declared = {"sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(80))}
    candidate = hmjax.Candidate(walk, declared, derive=lambda p: p["u"].sum())
    assert hmjax.Study(simulate, {"walk": candidate}).run(2).replicates["usable"].all()
    laplace = len(kernels)
    hmjax.load_study("recruitment-2", fit={"regimes": [2]}).run(2)
    assert 3 <= laplace < len(kernels) - 3
    assert not any(map(has_callback, texts_of(kernels)))


def normal(p, y):
    return (((y - p["mu"]) / p["sd"]) ** 2 / 2 + jnp.log(p["sd"])).sum()


NORMAL = {"mu": 0.0, "sd": hmjax.positive(1.0)}


@pytest.mark.long
def test_a_full_device_gets_a_narrower_pool_which_compiles_once_as_it_drains(monkeypatch):
    y = np.random.default_rng(0).normal(np.geomspace(1, 1e3, 300)[:, None], 2, (300, 9))
    usual, widths = pool._copy_ends, []

    def full_if_wide(log, ends):
        widths.append(log.x.shape[2])
        if widths[-1] > 128:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return usual(log, ends)

    monkeypatch.setattr(pool, "_copy_ends", full_if_wide)
    batch = fit_rows(normal, NORMAL, y, Options(accelerator=True, lanes=512))
    assert set(widths) == {512, 128}
    np.testing.assert_allclose(batch.values, np.c_[y.mean(1), y.std(1)], rtol=1e-6)


@pytest.mark.long
def test_data_go_to_the_device_once_and_only_the_ends_come_back(kernels, monkeypatch):
    y = np.random.default_rng(0).normal(np.geomspace(1, 1e3, 50)[:, None], 2, (50, 9))
    usual, copied = pool._copy_ends, []
    monkeypatch.setattr(
        pool, "_copy_ends", lambda log, ends: copied.append(usual(log, ends)) or copied[-1]
    )
    starts = StartsFrom(1, hmjax.on_device(lambda y: {"mu": y[:, :1]}))
    batch = fit_rows(normal, NORMAL, y, ON_A_GPU, starts)
    np.testing.assert_allclose(batch.values, np.c_[y.mean(1), y.std(1)], rtol=1e-6)
    assert np.count_nonzero(copied) <= sum(copied) / ON_A_GPU.lanes + len(copied) / 9
    data = [a for a in jax.tree.leaves(list(kernels.values())) if a.shape[1:] == (9,)]
    assert len(data) >= 4  # for gathering, the starts, the search and the Hessian
    assert all(isinstance(one, jax.Array) for one in data)


def test_one_small_fit_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(options.jax, "default_backend", lambda: "gpu")
    assert Options().accelerator
    fit = hmjax.fit(normal, NORMAL, y := np.arange(9.0))
    assert isinstance(fit._origin.problem.function, HostObjective)
    np.testing.assert_allclose(fit.values, [y.mean(), y.std()], rtol=1e-6)
    with jax.default_device("cpu"):
        assert run_in_threads([lambda _: Options().accelerator] * 2) == [False, False]


def test_each_local_worker_has_a_gpu_of_its_own(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: ["first", "second"])
    names = 0, 1, 2, "tcp://127.0.0.1:8786"
    assert [*map(device_of, names)] == ["first", "second", "first", None]


def regimes_nll(p, y):
    log_emission = -(((y[:, None] - p["mean"]) / p["sd"]) ** 2) / 2 - jnp.log(p["sd"])
    return -hmjax.forward(np.log([0.5, 0.5]), jnp.log(p["transition"]), log_emission)


def walk_nll(p, y):
    return normal({"mu": p["u"], "sd": p["sd"]}, y) + (jnp.diff(p["u"]) ** 2).sum()


def regimes_case(random, series):
    y = random.normal(np.repeat([0, 3, 0, 3], 12), 1, (series, 48))
    chain = {"transition": hmjax.probabilities([[0.9, 0.1], [0.1, 0.9]])}
    return regimes_nll, {"mean": np.array([0.0, 3.0]), "sd": hmjax.positive(1.0), **chain}, y


def walk_case(random, series):
    y = random.normal(random.normal(0, 0.7, (series, 80)).cumsum(1))
    return walk_nll, {"sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(80))}, y


@pytest.mark.parametrize("case", [regimes_case, walk_case])
@pytest.mark.parametrize(
    ("how", "series"),
    [
        pytest.param(ON_A_GPU, 10, marks=pytest.mark.long, id="interpreted"),
        pytest.param(None, 5000, marks=pytest.mark.gpu, id="on a gpu"),
    ],
)
def test_a_users_scans_and_chains_give_the_cpus_fits(case, how, series):
    model = case(np.random.default_rng(0), series)
    found = fit_rows(*model, how or Options())
    with jax.default_device("cpu"):
        on_cpu = hmjax.fit_batch(*model)
    assert np.mean(abs(found.nll - on_cpu.nll) < 1e-6) >= 0.99
    assert np.mean(np.isclose(found.se["sd"], on_cpu.se["sd"], 1e-4)) >= 0.99
