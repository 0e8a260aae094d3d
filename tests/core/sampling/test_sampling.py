import sys
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import hmjax
from hmjax import InputError, InputWarning

Y = np.random.default_rng(0).normal(3, 2, 8)


def conjugate(p, y):
    """One parameter of each kind, whose posteriors are known."""
    return -(
        jstats.norm.logpdf(y, p["mu"], p["sd"]).sum()
        + jstats.poisson.logpmf(jnp.array([2, 0]), p["rate"]).sum()
        + jstats.binom.logpmf(1, 5, (p["share"] - 2) / 4)
        + jnp.log(p["chances"][jnp.array([0, 1, 3])]) @ jnp.array([3.0, 0.0, 1.0])
        + jstats.norm.logpdf(p["u"], p["same"], 1).sum()
        + p["debt"]
    )


DECLARED = {
    "mu": 0.0,
    "sd": hmjax.fixed(2.0),
    "rate": hmjax.positive([1.0, 1.0], groups=[0, 0]),
    "share": hmjax.bounded(3.0, 2, 6),
    "chances": hmjax.probabilities([0.3, 0.3, 0.0, 0.4]),
    "u": hmjax.random(np.zeros(2)),
    "same": hmjax.tied("mu"),
    "debt": hmjax.bounded(-1.0, -np.inf, 0),
}


@pytest.fixture(scope="module")
def posterior():
    priors = {"mu": partial(jstats.norm.logpdf, loc=0, scale=1)}
    return hmjax.sample(conjugate, DECLARED, Y, priors=priors, draws=2000, target_accept=0.95)


@pytest.mark.long
def test_every_kind_of_parameter_has_its_exact_posterior(posterior):
    draws, mean = posterior.derive(lambda p: p | {"odds": p["share"] / 4}).draws, Y.sum() / 12
    for values, exact in [
        (draws["mu"], stats.norm(mean, 3**-0.5)),
        (draws["rate"][..., 1], stats.gamma(3, scale=0.5)),
        (draws["odds"], stats.beta(2, 5, loc=0.5)),
        (draws["chances"][..., 0], stats.beta(4, 3)),
        (draws["chances"][..., 1], stats.beta(1, 6)),
        (draws["u"][..., 0], stats.norm(mean, (4 / 3) ** 0.5)),
        (-draws["debt"], stats.expon()),
    ]:
        assert stats.kstest(values[:, ::4].ravel(), exact.cdf).pvalue > 0.002
    assert (draws["chances"][..., 2] == 0).all()
    assert posterior.warnings == []


@pytest.mark.long
def test_diagnostics_equal_those_of_arviz(posterior, monkeypatch):
    import arviz

    exported, table = posterior.to_arviz(), posterior.table()
    assert exported.posterior["chances"].shape == (4, 2000, 4)
    theirs = arviz.summary(exported, var_names=["mu", "share"], round_to="none")
    np.testing.assert_allclose(table.loc[["mu", "share"], "rhat"], theirs["r_hat"], 1e-5)
    np.testing.assert_allclose(table.loc[["mu", "share"], "ess_bulk"], theirs["ess_bulk"], 0.02)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(InputError, match="pip install arviz"):
        posterior.to_arviz()


def two_peaks(p, gap):
    return -jnp.logaddexp(*jstats.norm.logpdf(p["x"], jnp.array([-gap, gap]), 0.1))


@pytest.mark.long
def test_two_modes_and_a_bad_start_are_reported():
    starts = [{"x": -5.0}, {"x": 5.0}]
    with pytest.warns(InputWarning) as caught:
        hmjax.sample(two_peaks, {"x": 0.0}, 5.0, starts=starts)
    assert "in chains 1, 3, and" in str(caught[0].message)
    near, lost = hmjax.sample_batch(two_peaks, {"x": 0.0}, np.array([0.05, np.nan]))
    assert near.warnings == []
    assert "not finite at the start" in lost.warnings[0]


@pytest.mark.long
def test_a_funnel_diverges():
    def funnel(p, _):
        return p["v"] ** 2 / 18 - jstats.norm.logpdf(p["x"], 0, jnp.exp(p["v"])).sum()

    with pytest.warns(InputWarning) as caught:
        hmjax.sample(funnel, {"v": 0.0, "x": np.zeros(3)}, target_accept=0.6)
    assert any("diverged" in str(one.message) for one in caught)
