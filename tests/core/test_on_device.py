"""The compiled stages of a batch, beside NumPy's, which are their reference."""

import itertools
import threading
import time
from functools import cache, partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmjax
from hmjax.core.backend import parallel
from hmjax.core.backend.kernel import Kernel, waits_on_its_own_threads
from hmjax.core.backend.options import Options, tracing_for_accelerator
from hmjax.core.backend.parallel import InTurns, in_blocks
from hmjax.core.objective import plain
from hmjax.core.objective.plain import Derivatives
from hmjax.core.optimise.diagnostics import check_hessian
from hmjax.core.optimise.starts import start_maker
from hmjax.core.parameters.layout import Layout
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.studies.published.recruitment_scenarios import SCENARIOS


def normal(p, y):
    return (0.5 * ((y - p["mu"]) / p["sd"]) ** 2 + jnp.log(p["sd"])).sum()


NORMAL = {"mu": 0.0, "sd": hmjax.positive(1.0)}
COUNTER = itertools.count()


def with_gaps(count):
    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(count), 0)
    recruits[np.random.default_rng(0).random(ssb.shape) < 0.1] = np.nan
    return ssb, recruits


def test_only_the_rows_that_count_are_run():
    run = jax.jit(InTurns(lambda scale, rows: scale * rows, 4))
    np.testing.assert_array_equal(run(5, 2.0, np.ones(12)), [2] * 8 + [0] * 4)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "compiled"])
def test_the_quick_check_is_that_by_eigenvalues_on_minima_ridges_and_saddles(xp, monkeypatch):
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(200, 4, 4))).Q
    least = random.choice([1, 1e-2, 1e-5, 0, -0.5], (200, 1))
    hessian = axes * np.hstack([least, random.uniform(1, 9, (200, 3))])[:, None] @ axes.mT
    units = 10.0 ** random.integers(-1, 4, (200, 4)) * (random.random((200, 4)) > 0.1)
    hessian *= units[:, None] * units[..., None]
    gradient = units * random.normal(size=(200, 4)) * random.choice([0, 1e-8, 1], (200, 1))
    at = Derivatives(np.ones(200), gradient, hessian, np.tile(np.eye(4), (200, 1, 1)))
    x, kinds = np.zeros((200, 4)), np.zeros(4, int)
    check = partial(check_hessian, x, at, kinds, xp)
    quick = check() if xp is np else jax.jit(check)()
    monkeypatch.setattr("hmjax.core.optimise.diagnostics._MOST_ELIMINATED", 0)
    slow = check_hessian(x, at, kinds, np)

    assert 40 < slow.is_minimum.sum() < 160
    np.testing.assert_array_equal(quick.is_minimum, slow.is_minimum)
    np.testing.assert_array_equal(quick.needs_restart, slow.needs_restart)
    np.testing.assert_array_equal(quick.flat.sum(1), slow.flat.sum(1))
    roots = [(one.factor * ~one.flat[:, None])[slow.is_minimum] for one in (quick, slow)]
    scaled = [units[slow.is_minimum, :, None] * root for root in roots]
    np.testing.assert_allclose(*(root @ root.mT for root in scaled), rtol=1e-6, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"regimes": 3}, {"forbidden": [(2, 1)]}, {"one_way": True}])
def test_compiled_starts_are_numpys(options):
    model, rows = hmjax.Recruitment(**options), batch_rows(*with_gaps(300))

    def points(accelerator):
        with tracing_for_accelerator(accelerator):
            starts = model.starts(12, 5)
        assert isinstance(starts.make, hmjax.on_device) == accelerator
        return start_maker(starts, Layout(model.parameters()), 0).make(rows, 300)

    np.testing.assert_allclose(points(True), points(False), rtol=1e-7, atol=1e-9)


@pytest.mark.long
def test_a_batch_does_not_depend_on_its_company(compilations):
    ssb, recruits = with_gaps(300)
    batch = hmjax.Recruitment().fit_batch(ssb, recruits, starts=8)
    compilations.clear()
    few = hmjax.Recruitment().fit_batch(ssb[37:40], recruits[37:40], starts=8)
    hmjax.Recruitment(min_years=9).fit_batch(ssb[:2], recruits[:2], starts=8, seed=3)
    assert not compilations
    np.testing.assert_array_equal(few.values, batch.values[37:40])


@pytest.mark.thorough
def test_an_accelerators_compiled_batch_is_numpys():
    model, rows = hmjax.Recruitment(), batch_rows(*with_gaps(300))
    with tracing_for_accelerator(True):
        batch = model.fit_rows(rows, starts=8, options=Options(lanes=32))
    slow = model.fit_rows(rows, starts=8)
    np.testing.assert_array_equal(batch.status, slow.status)
    np.testing.assert_allclose(batch.nll, slow.nll, atol=1e-7)
    np.testing.assert_allclose(batch.se["sigma"], slow.se["sigma"], rtol=1e-4)


def test_a_batch_on_a_cpu_compiles_only_its_search_and_its_hessian(compilations):
    y = np.random.default_rng(0).normal(size=(3, 11))
    batch = hmjax.fit_batch(lambda p, y: ((y - p["mu"]) ** 2).sum() / 2, {"mu": 0.0}, y)
    assert len(compilations) <= 2
    np.testing.assert_allclose(batch.se["mu"], 11**-0.5)


def test_blocks_of_rows_give_what_all_the_rows_would():
    sizes, rows = [], {"y": np.arange(10.0)}
    doubled = in_blocks(lambda own: sizes.append(len(own["y"])) or 2 * own["y"], rows, 2**17)
    assert sizes == [4, 4, 2]
    np.testing.assert_array_equal(doubled, 2 * rows["y"])


def test_marked_functions_relabel_and_shun_optima():
    def nll(p, y):
        return (p["a"] ** 2 - y) ** 2 + (p["b"] ** 2 - 1) ** 2 - 0.1 * p["b"]

    batch = hmjax.fit_batch(
        nll,
        {"a": -1.0, "b": 0.0},
        np.array([4.0, 9.0]),
        starts=[{"b": -1.0}, {"b": 1.0}],
        relabel=hmjax.on_device(lambda p, y: p | {"a": jnp.abs(p["a"])}),
        degenerate=hmjax.on_device(lambda most, p, y: (p["b"] > 0) & (y > most), np.array(5.0)),
    )
    np.testing.assert_allclose(batch.estimates["a"], [2, 3])
    np.testing.assert_array_equal(np.sign(batch.estimates["b"]), [1, -1])


def test_only_a_large_batch_for_lapack_must_run_alone():
    def waits(shape):
        program = jax.make_jaxpr(jnp.linalg.cholesky)(np.zeros(shape))
        return waits_on_its_own_threads(program.jaxpr)

    assert [waits((32, 40, 40)), waits((32, 3, 3)), waits((400, 400))] == [True, False, False]


def by_key(scenario, key):
    return scenario["sd"] * jax.random.normal(key, (scenario["n"],)), {"sd": scenario["sd"]}


def test_a_simulator_may_take_a_key_and_a_stored_study_keeps_its_numbers(tmp_path):
    models, scenarios = {"first": lambda y: {"sd": y[0]}}, {"sd": [1.0, 3.0], "n": [4]}
    study = hmjax.Study(hmjax.on_device(by_key), models, scenarios)
    study.run(70, out=tmp_path, chunk=50)
    extended = study.run(300, out=tmp_path).replicates
    assert extended.equals(study.run(300).replicates)
    one, three = extended["estimate"].to_numpy().reshape(-1, 2).T
    np.testing.assert_allclose(three, 3 * one)
    assert one.std() == pytest.approx(1, abs=0.15)
    apart = (
        hmjax.Study(hmjax.on_device(by_key), models, scenarios, common=False).run(300).replicates
    )
    assert abs(np.corrcoef(apart["estimate"].to_numpy().reshape(-1, 2).T)[0, 1]) < 0.2


def test_the_next_chunk_is_simulated_while_an_accelerator_fits_this_one(monkeypatch):
    monkeypatch.setattr("hmjax.studies.running.is_for_accelerator", lambda: True)
    drawn, all_drawn, waited = [], threading.Event(), []

    def simulate(scenario, random):
        drawn.append(random.normal(size=9))
        if len(drawn) == 4:
            all_drawn.set()
        return drawn[-1], {"mu": 0.0}

    def observations(y):
        waited.append(all_drawn.wait(20))
        return len(y)

    model = hmjax.Candidate(normal, NORMAL, observations=observations)
    result = hmjax.Study(simulate, {"normal": model}).run(4, chunk=2)
    assert waited == [True] * 4
    np.testing.assert_allclose(result.replicates["estimate"], np.mean(drawn, 1), atol=1e-7)


@pytest.mark.parametrize(
    ("simulate", "said"),
    [
        (lambda s, key: (jax.random.normal(key) + next(COUNTER), {}), "frozen"),
        (lambda s, key: (key.normal(size=3), {}), "take off the mark"),
        (lambda s, key: (1.0 if s["sd"] > 0 else 0.0, {}), "scenario's floats"),
    ],
)
def test_a_marked_simulator_that_is_not_written_in_jax_is_refused(simulate, said):
    with pytest.raises(hmjax.InputError, match=said):
        hmjax.Study(hmjax.on_device(simulate), {"m": lambda y: {}}, {"sd": [0.5]}).run(2)


def test_a_hessian_in_one_pass_is_that_by_columns(monkeypatch):
    def nll(p, y):
        return (0.5 * ((y - p["mu"]) / p["sd"]) ** 2 + jnp.log(p["sd"])).sum(0)

    random, layout = np.random.default_rng(0), Layout(NORMAL)
    given = random.uniform(1, 2, (4, 2)), layout.constants, random.normal(size=(4, 3))
    objective = plain.PlainObjective(hmjax.lanewise(nll), layout.blocks, accelerator=False)
    at_once = Kernel(lambda *arrays: objective.derivatives(*arrays), level=0)(*given)
    monkeypatch.setattr(plain, "_MOST_FOR_ALL_COLUMNS", 0)
    by_columns = Kernel(lambda *arrays: objective.derivatives(*arrays), level=0)(*given)
    for quick, slow in zip(at_once[:4], by_columns[:4], strict=True):
        np.testing.assert_allclose(quick, slow, rtol=1e-12)


def test_threads_that_start_together_get_one_calling_device(monkeypatch):
    def slowly(asynchronous):
        time.sleep(0.05)
        return SimpleNamespace(local_devices=lambda: [object()])

    monkeypatch.setattr(parallel, "_calling_device", cache(parallel._calling_device.__wrapped__))
    monkeypatch.setattr(parallel.xla_client, "make_cpu_client", slowly)
    assert len(set(parallel.run_in_threads([lambda _: parallel.calling_device()] * 4))) == 1
