"""The general sparse path, beside the compiled one and published values."""

import sys
from functools import lru_cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson

import hmjax
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import as_one_row
from hmjax.core.objective.laplace import choosing, integration, probing
from hmjax.core.objective.laplace.assembly import Assembly
from hmjax.core.objective.laplace.on_host import LaplaceOnHost
from hmjax.core.objective.likelihood import batched
from hmjax.core.objective.problem import Problem
from hmjax.core.parameters.layout import Layout

RANDOM = np.random.default_rng(0)
I, J = RANDOM.integers(40, size=600), RANDOM.integers(25, size=600)  # noqa: E741
LINE = 0.5 + RANDOM.normal(0, 0.5, 40)[I] + RANDOM.normal(0, 0.3, 25)[J]
DATA = {"i": I, "j": J, "y": RANDOM.poisson(np.exp(LINE)) * 1.0}
CROSSED = {
    "b": 0.0,
    "sd": hmjax.positive(np.ones(2)),
    "u": hmjax.random(np.zeros(40)),
    "v": hmjax.random(np.zeros(25)),
}


def crossed(p, data):
    line = p["b"] + p["u"][data["i"]] + (p["sd"][1] * p["v"])[data["j"]]
    effects = norm.logpdf(p["u"], 0, p["sd"][0]).sum() + norm.logpdf(p["v"]).sum()
    return -effects - poisson.logpmf(data["y"], jnp.exp(line)).sum()


LINES = {
    "plain": lambda u, v, i, j: u[i] + v[j],
    "scaled and bent": lambda u, v, i, j: jnp.exp(0.3 * u)[i] * (2 * v + 1)[j],
    "columns": lambda u, v, i, j: u.reshape(20, 2)[i // 2, 1] + v[::-1][j],
    "the same twice": lambda u, v, i, j: u[i] * u[j],
    "filled": lambda u, v, i, j: u.at[2 * i].get(mode="fill", fill_value=0.2) + jnp.take(v, j),
    "past a sum": lambda u, v, i, j: (u - u.mean())[i] + jnp.cumsum(v)[j],
}


@pytest.mark.parametrize("name", LINES)
def test_the_hessian_from_copies_is_the_hessian(name):
    def nll(p, data):
        return (jnp.exp(LINES[name](p["u"], p["v"], data["i"], data["j"])) * data["y"]).sum()

    layout, rows = Layout(CROSSED), {key: column[None] for key, column in DATA.items()}
    joint, series = Problem.of(batched(nll), layout, rows, 1, Options(lanes=1)), np.arange(1)
    point = np.random.default_rng(1).normal(0, 0.2, (1, 68))
    owners = choosing.owners_of(joint, point)
    assembly = Assembly(choosing.pattern_of_copies(joint, owners, point, series), owners)
    large = LaplaceOnHost(joint.joint, assembly, is_large=True)
    dense = probing.products(joint, point, series, np.eye(65))[0]
    np.testing.assert_allclose(
        choosing.hessian_of(joint, large, point[0], 0).toarray(), dense, atol=1e-9
    )
    assert assembly.colours <= 3 or name == "past a sum"


@pytest.mark.thorough
def test_it_gives_what_the_compiled_form_gives(monkeypatch):
    compiled = hmjax.fit_batch(crossed, CROSSED, as_one_row(DATA))[0]
    monkeypatch.setattr(integration, "_FEWEST_IF_LARGE", 0)
    monkeypatch.setattr(integration, "_memory_of", lru_cache(lambda _: integration._Memory()))
    for name in ("_MOST_WORK_A_HESSIAN", "_LEAST_COST", "_COST_OF_A_NANOSECOND"):
        monkeypatch.setattr(choosing, name, 0)
    large = hmjax.fit(lambda p, data: crossed(p, data), CROSSED, DATA)
    assert large.origin.problem.function.is_large
    assert not isinstance(compiled.origin.problem.function, LaplaceOnHost)
    assert (large.status, large.nll) == ("converged", pytest.approx(compiled.nll, abs=1e-8))
    pd.testing.assert_frame_equal(large.table(), compiled.table(), rtol=1e-4, atol=1e-5)
    joint = [fit.joint_precision.matrix.toarray() for fit in (large, compiled)]
    np.testing.assert_allclose(*joint, rtol=1e-4, atol=1e-4)

    def total(p):
        return jnp.exp(p["b"] + p["u"]).sum()

    means = [fit.derive(total, bias_correct=True, correct_errors=True) for fit in (large, compiled)]
    pd.testing.assert_frame_equal(*(one.table() for one in means), rtol=1e-4)
    limits = large.profile_intervals(["b"]).loc["b", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(limits, large.intervals()["b"], atol=0.02)


@pytest.mark.thorough
def test_tmbs_spde_example(reference, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[4] / "benchmarks" / "laplace")
    from sparse_models import spde

    del sys.modules["sparse_models"]
    fit = hmjax.fit(*spde(reference)[0])
    assert fit.origin.problem.function.is_large
    assert (fit.status, fit.nll) == ("converged", pytest.approx(5985.67025, abs=1e-5))
    np.testing.assert_allclose(fit.estimates["th"][5:], [-2.44408, 2.50661, -0.51824], atol=1e-4)
