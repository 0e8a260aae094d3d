"""Users' priors, AR(1) errors and restricted chains, against densities written out here."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmjax
from hmjax.cli import main
from hmjax.fisheries.recruitment.distributions import Prior
from hmjax.fisheries.recruitment.priors import with_prior
from hmjax.markov.rows import lanes_last

STOCK = hmjax.example()


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("normal(-1, 2)", stats.norm(-1, 2)),
        ("lognormal(0.4,0.3)", stats.lognorm(0.3, scale=0.4)),
        ("Gamma(2,0.5)", stats.gamma(16, scale=1 / 8)),
        ("beta(9,2)", stats.beta(9, 2)),
    ],
)
def test_a_written_prior_is_its_density(text, exact):
    x = np.array([0.2, 0.5, 0.9])
    np.testing.assert_allclose(Prior.of(text)(x), exact.logpdf(x), 1e-12)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"sigma": "cauchy(0,1)"}, "Choose from normal"),
        ({"sigma": "lognormal(0,1)"}, "cannot have 0 and 1"),
        ({"sigma": "0.4"}, "is written as"),
        ({"phi": "normal(0,1)"}, "Unknown quantity with a prior 'phi'"),
        ({"alpha": "normal(0,1)", "recruits_at_median": "gamma(1,1)"}, "one of them"),
    ],
)
def test_bad_priors_are_refused(priors, words):
    with pytest.raises(hmjax.InputError, match=words):
        with_prior(hmjax.Recruitment(), priors)


def test_own_priors_are_of_the_reported_quantities_and_a_one_way_chain_has_one_stay():
    priors = {"alpha": "normal(1,2)", "beta": "lognormal(1e-5,1)", "stay": "beta(20,2)"}
    model, density = with_prior(hmjax.Recruitment(one_way=True, autocorrelated=True), priors)
    rows, random, gaps = model.rows_of(STOCK), np.random.default_rng(0), []
    for _ in range(3):
        level, share, sigma, (stay, phi) = random.uniform(0.1, 0.9, (4, 2))
        p = {"alpha": level, "beta": share, "sigma": sigma, "phi": np.full(2, phi)}
        p |= {"transition": np.array([[stay, 1 - stay], [0, 1]]), "initial": np.array([1.0, 0])}
        alpha = level + rows["log_unit"] - np.log(rows["median_ssb"] * (1 - share))
        beta = share / (1 - share) / rows["median_ssb"]
        each = stats.norm.logpdf(alpha, 1, 2) + stats.lognorm.logpdf(beta, 1, scale=1e-5)
        each += stats.lognorm.logpdf(sigma, 0.75, scale=0.5) - 2 * np.log(1 - share)
        exact = each.sum() + stats.beta.logpdf([stay, (1 + phi) / 2], [20, 2], 2).sum()
        at = {name: value[..., None] for name, value in p.items()}, lanes_last(rows)
        gaps.append(exact + density(*at)[0] - model.likelihood(*at)[0])
    assert np.ptp(gaps) < 1e-9


@pytest.mark.thorough
def test_predictions_with_ar1_errors_equal_simulation():
    posterior = hmjax.Recruitment("ricker", autocorrelated=True).sample(STOCK, draws=500)
    p = {name: own.reshape(-1, *own.shape[2:]) for name, own in posterior.draws.items()}
    random, every = np.random.default_rng(0), np.arange(len(p["phi"]))

    def curve(ssb, regime):
        return p["alpha"][every, regime] + np.log(ssb) - p["beta"][every, regime] * ssb

    regime = (random.random(len(every)) < posterior.chances[:, :, -1, 1].ravel()) * 1
    error = np.log(STOCK.recruits.iloc[-1]) - curve(STOCK.ssb.iloc[-1], regime)
    for when, years in (("next", 1), ("long-run", 3000)):
        for _ in range(years):
            regime = (random.random(len(every)) < p["transition"][every, regime, 1]) * 1
            error = p["phi"][:, 0] * error + random.normal(0, p["sigma"][every, regime])
        limits = np.log(posterior.predict(5e4, when).to_numpy()[0])
        under = (curve(5e4, regime) + error < limits[:, None]).mean(1)
        assert under == pytest.approx([0.5, 0.05, 0.95], abs=0.025)
    assert posterior.loss["variance"] == pytest.approx(50 * 0.33**2, 0.25)


@pytest.mark.thorough
def test_the_command_takes_each_stock_with_its_options(tmp_path, capsys):
    stocks = {"a": STOCK, "short": STOCK[:2], "b": STOCK.assign(recruits=STOCK.recruits * 9)}
    pd.concat(stocks, names=["stock"]).to_csv(file := tmp_path / "stocks.csv")
    options = (
        "--by stock --regimes 2 --one-way --draws 300 --prior sigma=lognormal(0.6,0.01) --json"
    )
    assert main(["posterior", str(file), *options.split(), "--out", str(tmp_path / "out")]) == 0
    a, short, b = map(json.loads, capsys.readouterr().out.splitlines())
    assert "error" in short
    for one in (a, b):
        (fit,) = one["fits"]
        assert fit["estimates"]["sigma"] == pytest.approx([0.6, 0.6], 0.02)
        assert (fit["probabilities"][0], fit["shifts"]) == ([1, 0], [1998])
