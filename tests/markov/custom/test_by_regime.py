"""A parameter may be declared with a value for each regime."""

import pickle

import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import hmjax

IS_WIDE = np.arange(150) // 25 % 2 == 0
Y = np.random.default_rng(0).normal(np.where(IS_WIDE, -1, 2), np.where(IS_WIDE, 1.2, 0.4))


def density(p, y):
    return norm.logpdf(y, p["mean"], p["sd"])


def model_of(mean, sd, **options):
    return hmjax.Regimes(density, {"mean": mean, "sd": sd}, initial=[0.5, 0.5], **options)


def forward_nll(mean, sd, leave):
    transition, ahead, total = np.where(np.eye(2), 1 - leave[:, None], leave[:, None]), 0.5, 0.0
    for densities in stats.norm.pdf(Y[:, None], mean, sd):
        joint = ahead * densities
        ahead, total = joint / joint.sum() @ transition, total - np.log(joint.sum())
    return total


@pytest.mark.long
def test_fixed_values_keep_their_regimes_and_give_the_written_out_maximum():
    best = optimize.minimize(
        lambda x: forward_nll(x[:2], [0.4, 1.2], special.expit(x[2:])), [2, -1, -3, -3]
    )
    for order in ([0, 1], [1, 0]):
        sd = np.array([0.4, 1.2])[order]
        fit = model_of(0.0, hmjax.fixed(sd)).fit(Y, starts=8)
        assert (fit.status, fit.n_parameters) == ("converged", 4)
        assert fit.nll == pytest.approx(best.fun, abs=1e-5)
        np.testing.assert_allclose(fit.estimates["mean"], best.x[order], atol=1e-3)
        assert (fit.estimates["sd"].tolist(), fit.se["sd"].tolist()) == (sd.tolist(), [0, 0])
    opened = pickle.loads(pickle.dumps(fit))
    assert opened.shifts == opened.decode(Y).shifts == pytest.approx([25, 50, 75, 100, 125], abs=1)
    assert fit.residuals()["quantile"].std() == pytest.approx(1, abs=0.15)
    with pytest.raises(hmjax.InputError, match="'sd' are for 2 regimes, and not for 1"):
        model_of(0.0, hmjax.fixed(sd)).compare(Y, [1, 2])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("mean", "sd", "options", "count", "means"),
    [
        (hmjax.fixed([2, -1]), hmjax.fixed([0.4, 1.2]), {}, 2, [2, -1]),
        (hmjax.fixed([2, -1]), hmjax.positive(1.0), {"shared": "sd"}, 3, [2, -1]),
        (hmjax.free([2, 0], groups=[None, 0]), hmjax.positive(1.0), {}, 5, [2, -1]),
        (hmjax.bounded([1, -1], [0, -9], [9, 0]), hmjax.positive(1.0), {}, 6, [2, -1]),
        ([2.0, -1.0], hmjax.positive([0.4, 1.2]), {}, 6, [-1, 2]),
    ],
    ids=["all fixed", "shared", "one fixed", "bounds", "starts"],
)
def test_every_kind_of_declaration_can_differ_by_regime(mean, sd, options, count, means):
    fit = model_of(mean, sd, **options).fit(Y, starts=8)
    found = fit.estimates
    assert (fit.status, fit.n_parameters) == ("converged", count)
    np.testing.assert_allclose(found["mean"], means, atol=0.2)
    leave = 1 - np.diag(found["transition"])
    assert fit.nll == pytest.approx(forward_nll(found["mean"], found["sd"], leave))


def test_a_vector_that_the_density_uses_whole_stays_a_vector():
    declared = {"b": hmjax.fixed([1.0, 2.0]), "mean": 0.0, "sd": hmjax.fixed([0.4, 1.2])}
    model = hmjax.Regimes(lambda p, y: density(p, y - p["b"].sum()), declared).suited_to(Y)
    starts = {name: model.parameters()[name].start.tolist() for name in ("b", "sd")}
    assert starts == {"b": [[1, 2], [1, 2]], "sd": [0.4, 1.2]}


def test_another_number_of_values_is_refused_with_a_remedy():
    with pytest.raises(hmjax.InputError, match="or one for each regime"):
        model_of(0.0, hmjax.fixed([0.4, 0.8, 1.2])).fit(Y)
