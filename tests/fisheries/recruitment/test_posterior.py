import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hmjax
from hmjax.cli import main
from hmjax.fisheries.recruitment.priors import with_prior
from hmjax.fisheries.recruitment.stretching import Stretched, stretched
from hmjax.io.example import recruitment_example
from hmjax.markov.labels import consistent_order
from hmjax.markov.rows import lanes_last

STOCK = recruitment_example()


@pytest.fixture(scope="module")
def posterior():
    return hmjax.Recruitment("shepherd").sample(STOCK)


def curves(posterior, ssb):
    """(draw, regime, SSB) log recruitment from the reported draws, and their sigma."""
    alpha, beta, gamma, sigma = (
        posterior.draws[n].reshape(-1, 2, 1) for n in ("alpha", "beta", "gamma", "sigma")
    )
    return alpha + np.log(ssb) - np.log1p((beta * ssb) ** gamma), sigma


@pytest.mark.thorough
def test_the_example(posterior):
    assert (posterior.shifts, posterior.warnings) == ([1998], [])
    table = posterior.table()
    assert (table.loc[["sigma[0]", "sigma[1]"], "lower"] < 0.35).all()
    assert (table.loc[["sigma[0]", "sigma[1]"], "upper"] > 0.35).all()
    np.testing.assert_allclose(
        posterior.draw_paths(3000).mean(0), posterior.probabilities[2], 0, 0.03
    )


@pytest.mark.long
def test_d_and_the_predictions_equal_simulation(posterior):
    random, (means, sigma) = np.random.default_rng(0), curves(posterior, STOCK.ssb.to_numpy())
    new = means + sigma * random.normal(size=means.shape)
    high = random.random((len(new), 50)) < posterior.chances[..., 1].reshape(-1, 50)
    new = np.where(high, new[:, 1], new[:, 0])
    simulated = new.var(0).sum() + ((np.log(STOCK.recruits) - new.mean(0)) ** 2).sum()
    assert posterior.gelfand_ghosh == pytest.approx(simulated, 0.01)

    steps, (means, sigma) = posterior.draws["transition"].reshape(-1, 2, 2), curves(posterior, 5e4)
    then = {
        "next": steps[range(len(steps)), 1 * high[:, -1]],
        "long-run": np.linalg.matrix_power(steps, 9999)[:, 0],
    }
    for when, weights in then.items():
        joint = (weights * stats.norm.pdf(np.log(7e4), means, sigma)[..., 0]).mean(0)
        assert posterior.density(5e4, 7e4, when).iloc[0, 0] == pytest.approx(joint.sum(), 0.03)
        limits = np.log(posterior.predict(5e4, when).to_numpy()[0])
        under = (weights[..., None] * stats.norm.cdf(limits, means, sigma)).sum(1).mean(0)
        assert under == pytest.approx([0.5, 0.05, 0.95], abs=0.01)
        if when == "next":
            assert posterior.update(5e4, 7e4).to_numpy()[0] == pytest.approx(
                joint / joint.sum(), abs=0.02
            )


@pytest.mark.long
def test_the_papers_priors_are_its_densities():
    model, density = with_prior(hmjax.Recruitment("shepherd"), "munch")
    rows, random, gaps = model.rows_of(STOCK), np.random.default_rng(0), []
    x, y = np.log(STOCK[["ssb"]].to_numpy()), np.log(STOCK[["recruits"]].to_numpy())
    for _ in range(3):
        alpha, beta, kappa = random.normal([[1], [-11], [0]], 0.3, (3, 2))
        variance, stay = random.uniform(0.3, 0.9, (2, 2))
        steps, middle = (
            np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]),
            np.log(rows["median_ssb"]),
        )

        def curve(x, alpha=alpha, beta=beta, kappa=kappa):
            return alpha + x - np.log1p(np.exp((beta + x) * np.exp(kappa)))

        each = stats.norm.logpdf(y, curve(x), np.sqrt(variance))
        exact = (
            hmjax.forward(np.log([0.5, 0.5]), np.log(steps), each)
            + stats.beta.logpdf(stay, 40, 4.44).sum()
        )
        exact += stats.norm.logpdf([alpha, beta, kappa], [[4], [-4], [0]], np.sqrt(10)).sum()
        exact += (
            stats.invgamma.logpdf(variance, 11) + np.log(variance) / 2
        ).sum()  # as a density of σ
        p = {"alpha": curve(middle) - rows["log_unit"], "beta": beta + middle, "gamma": kappa}
        p |= {"sigma": np.sqrt(variance), "transition": steps, "initial": np.full(2, 0.5)}
        gaps.append(exact + density({n: v[..., None] for n, v in p.items()}, lanes_last(rows))[0])
    assert np.ptp(gaps) < 1e-9


def test_stretching_keeps_the_density():
    model, density = with_prior(hmjax.Recruitment("shepherd", 1), "munch")
    data, edge, gaps = lanes_last(model.rows_of(STOCK)), np.array([[0.7]]), []
    for beta, gamma in ((0.3, -1.0), (-1.5, 2.0)):
        p = {"alpha": 0.1, "beta": beta, "gamma": gamma, "sigma": 0.5}
        p = {name: np.full((1, 1), value) for name, value in p.items()}
        at, nudged = (stretched(p | {"beta": p["beta"] + h}, edge) for h in (0, 1e-6))
        slope = (nudged["beta"] - at["beta"]).item() / 1e-6
        gaps.append(
            Stretched(density)(at, data | {"edge": edge}) - density(p, data) - np.log(slope)
        )
    assert np.ptp(gaps) < 1e-5


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "units"), [("baltic_cod", (1e3, 1)), ("japanese_sardine", (1e4, 1e7))]
)
def test_few_draws_diverge_under_the_papers_priors(reference, name, units):
    stock = hmjax.read_recruitment(reference / "recruitment" / f"{name}.csv")
    stock[["ssb", "recruits"]] /= units
    assert hmjax.Recruitment("shepherd").sample(stock, priors="munch").diverging.mean() < 0.005


def test_labels_follow_the_years_where_the_curves_cross():
    random = np.random.default_rng(0)
    true = np.tile(np.repeat([[0.9, 0.1], [0.2, 0.8]], 10, axis=0), (500, 1, 1))
    level, swaps = (
        random.normal([0, 0.3], 1, (500, 2)),
        random.permuted(np.tile([0, 1], (500, 1)), axis=1),
    )
    swapped = np.take_along_axis(true, swaps[:, None], 2)
    order = consistent_order(swapped, np.take_along_axis(level, swaps, 1))
    np.testing.assert_array_equal(np.take_along_axis(swapped, order[:, None], 2), true)


@pytest.mark.long
def test_modes_are_named_by_their_shifts(posterior):
    chances, values = posterior.chances.copy(), posterior.values.copy()
    chances[5:], values[5:, :, 0] = np.roll(chances[5:], 1, axis=2), values[5:, :, 0] + 3
    chances[5:, :, 0] = chances[5:, :, 1]
    warning = replace(posterior, chances=chances, values=values).warnings[0]
    assert (
        "2 modes: shifts in 1998 (chains 1, 2, 3, 4, 5); shifts in 1999 (chains 6, 7, 8)" in warning
    )


@pytest.mark.thorough
def test_the_command(tmp_path, capsys, posterior):
    given = ["--example", "--at-ssb", "5e4", "--observe", "2e5", "--json", "--out", str(tmp_path)]
    assert main(["posterior", *given]) == 0
    record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    one, two = record["fits"]
    assert (one["shifts"], two["shifts"], record["best"]) == ([], [1998], 2)
    assert two["gelfand_ghosh"] == posterior.gelfand_ghosh
    assert record["update"][0]["regime_2"] > 0.9
    assert (tmp_path / "plots" / "next_year.png").exists()
    assert main(["posterior", "--example", "--priors", "munch", "--curve", "ricker"]) == 2


@pytest.mark.long
@pytest.mark.parametrize(("name", "first"), [("baltic_cod", 1982), ("japanese_sardine", 1988)])
@pytest.mark.thorough
def test_real_stocks_mix(reference, name, first):
    stock = hmjax.read_recruitment(reference / "recruitment" / f"{name}.csv")
    found = hmjax.Recruitment("shepherd").sample(stock)
    assert (found.rhat_max < 1.01, found.ess_min > 400, found.shifts[0]) == (True, True, first)
