"""One fit on the host, beside the compiled search and exact mathematics."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson

import hmjax
from hmjax.core.objective.laplace import small
from hmjax.core.objective.laplace.on_host import LaplaceOnHost

RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(np.exp(1 + np.cumsum(RANDOM.normal(0, 0.3, 30)))) * 1.0


@pytest.mark.long
def test_it_gives_what_the_compiled_search_gives_with_more_colours_than_a_call_takes(monkeypatch):
    def nll(p, y):
        chain = norm.logpdf(p["u"][5:], p["rho"] * p["u"][4:-1] + 0.1 * p["u"][:-5], p["sd"]).sum()
        seen = poisson.logpmf(y, jnp.exp(p["b"] + p["u"])).sum()
        return -chain - norm.logpdf(p["u"][:5]).sum() - seen

    parameters = {
        "b": 0.0,
        "rho": hmjax.bounded(0.5, -1, 1),
        "sd": hmjax.positive(1.0),
        "u": hmjax.random(np.zeros(30)),
    }
    monkeypatch.setattr(small, "_MOST_VECTORS", 3)
    one, batch = hmjax.fit(nll, parameters, COUNTS), hmjax.fit_batch(nll, parameters, COUNTS[None])
    function = one.origin.problem.function
    assert isinstance(function, LaplaceOnHost)
    assert function.assembly.colours > 6
    assert (one.status, one.nll) == ("converged", pytest.approx(batch.nll[0], abs=1e-9))
    pd.testing.assert_frame_equal(one.table(), batch[0].table(), rtol=1e-6, atol=1e-7)


@pytest.mark.long
def test_errors_are_exact_where_differences_could_not_be():
    year = np.arange(1990.0, 2020)
    design = np.column_stack([year**0, year, year**2])

    def nll(p, y):
        return -norm.logpdf(p["u"]).sum() - norm.logpdf(y, design @ p["b"] + p["u"]).sum()

    fit = hmjax.fit(nll, {"b": np.zeros(3), "u": hmjax.random(np.zeros(30))}, np.log(COUNTS + 1))
    assert fit.status == "converged"
    exact = np.sqrt(2) * np.linalg.norm(np.linalg.inv(np.linalg.qr(design)[1]), axis=1)
    np.testing.assert_allclose(fit.se["b"], exact, rtol=1e-3)
