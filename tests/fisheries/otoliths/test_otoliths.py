import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import hmjax
from hmjax.cli import main
from hmjax.fisheries.otoliths.likelihood import grid_of
from hmjax.io.example import otolith_example
from hmjax.studies.published.otolith_scenarios import OTOLITH_SCENARIOS, OtolithScenario

RINGS = otolith_example()
BEFORE = (RINGS.groupby("fish")["increment"].cumsum() - RINGS["increment"]).to_numpy()


@pytest.fixture(scope="module")
def comparison():
    return hmjax.Otoliths().compare(RINGS)


@pytest.mark.thorough
def test_the_likelihood_is_the_laplace_approximation_of_the_thesis_equations(comparison):
    fit = comparison.fits["all"]
    p, modes = fit.estimates, fit.working.estimates
    fish, year = RINGS["fish"].to_numpy() - 1, pd.factorize(RINGS["year"], sort=True)[0]

    def joint(u):
        of_k, of_w, of_year = u[:40], u[40:80], u[80:]
        k, w = p["k"] * jnp.exp(of_k[fish]), p["w_inf"] * jnp.exp(of_w[fish])
        width = w * (1 - jnp.exp(-2 * k)) + BEFORE
        k, w = k * jnp.exp(p["beta_k"] * of_year[year]), w * jnp.exp(p["beta_w"] * of_year[year])
        mean = (1 - jnp.exp(-k)) * (w - width)
        total = norm.logpdf(RINGS["increment"].to_numpy(), mean, p["sigma_inc"]).sum()
        total += norm.logpdf(of_k, 0, p["sigma_k"]).sum() + norm.logpdf(of_w, 0, p["sigma_w"]).sum()
        return -total - norm.logpdf(of_year).sum()

    u = np.concatenate([*modes["fish"], p["index"]])
    np.testing.assert_allclose(jax.jit(jax.grad(joint))(u), 0, atol=1e-4)
    half = 0.5 * np.linalg.slogdet(jax.jit(jax.hessian(joint))(u) / (2 * np.pi))[1]
    assert fit.nll == pytest.approx(float(joint(u) + half), abs=1e-5)


@pytest.mark.long
def test_the_model_without_effects_is_least_squares(comparison):
    def mean(before, k, w):
        return (1 - np.exp(-k)) * (w * np.exp(-2 * k) - before)

    exact = optimize.curve_fit(mean, BEFORE, RINGS["increment"], [0.1, 1])[0]
    residuals, fit = RINGS["increment"] - mean(BEFORE, *exact), comparison.fits["none"]
    assert [fit.estimates["k"], fit.estimates["w_inf"]] == pytest.approx(exact, 1e-5)
    assert fit.nll == pytest.approx(
        -stats.norm.logpdf(residuals, 0, np.sqrt((residuals**2).mean())).sum()
    )
    assert (fit.se["beta_w"], fit.estimates["sigma_k"], fit.has_index) == (0, 0, False)


@pytest.mark.long
def test_the_index_rises_with_growth(comparison):
    assert comparison.table()["n_parameters"].tolist() == [7, 6, 5, 5, 5, 3, 10, 9]
    assert (comparison.best.model, comparison.warnings) == ("no-year-on-k", [])
    temperature, index = RINGS.groupby("year")["temperature"].first(), comparison.best.index
    assert index["fish"].sum() == len(RINGS)
    for fit in (comparison.fits[name] for name in ("all", "no-year-on-k", "constant-k")):
        assert fit.correlation(temperature).loc["index", "correlation"] > 0.9
    deep = index[index["fish"] >= 5]
    earlier = temperature.set_axis(temperature.index - 2)
    found = comparison.best.correlation(earlier, lag=2).loc["index"]
    assert found["correlation"] == pytest.approx(deep["value"].corr(temperature))
    centred = (index["value"] - index["value"].mean()).to_numpy()
    phi = centred[1:] @ centred[:-1] / (centred @ centred)
    np.testing.assert_allclose(index["prewhitened"][1:], centred[1:] - phi * centred[:-1])


@pytest.mark.long
def test_the_command(tmp_path, capsys):
    RINGS.groupby("year")["temperature"].first().to_csv(tmp_path / "climate.csv")
    options = ["--climate", str(tmp_path / "climate.csv"), "--out", str(tmp_path), "--json"]
    assert main(["otoliths", "--example", *options]) == 0
    record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (record["best"], len(record["fits"])) == ("no-year-on-k", 8)
    assert {"year", "value", "se"} <= set(record["index"][0])
    assert record["correlations"][0]["correlation"] > 0.9
    assert len(pd.read_csv(tmp_path / "index.csv")) == RINGS["year"].nunique()
    assert (tmp_path / "plots" / "index.png").exists()


@pytest.mark.thorough
def test_real_sole_follow_the_sea_temperature(reference):
    path = reference / "otoliths" / "yellowfin_sole.csv"
    fit = hmjax.Otoliths().fit(hmjax.read_otoliths(path))
    temperature = pd.read_csv(path).groupby("year")["SSTv4"].first()
    assert fit.status == "converged"
    assert fit.correlation(temperature).loc["index", "correlation"] > 0.5


@pytest.fixture
def read(tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "rings.csv", index=False)
        return hmjax.read_otoliths(tmp_path / "rings.csv", **options)

    return read


def test_given_widths_and_gaps_anchor_each_run(read):
    few = RINGS.query("fish <= 3 and age <= 8").drop(index=2)
    frame = read(
        few.assign(initial_width=np.where(few["fish"] == 1, 0.25, np.nan)).sort_values(
            ["fish", "year"], ascending=[True, False]
        )
    )
    grid = grid_of(frame)
    seen, sizes = grid["seen"] > 0, few["increment"].to_numpy()
    assert grid["unmeasured"][seen][:7].tolist() == [0, 0, 5, 5, 5, 2, 2]
    expected = [0.25, 0.25 + sizes[0], 0, sizes[2], sizes[2] + sizes[3], 0]
    np.testing.assert_allclose(grid["measured"][seen][:6] * grid["unit"], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (RINGS.assign(age=22), r"row 3 .*that fish is 22"),
        (pd.concat([RINGS, RINGS[:1]]), "row 802: fish 1 and year .* is also in row 2"),
        (RINGS.assign(increment=-RINGS["increment"]), "row 2 .*increment is -"),
        (RINGS.drop(columns="fish"), "the fish.*--fish"),
        (RINGS[:20], "of 1 fish"),
    ],
)
def test_bad_files_name_the_place(read, frame, words):
    with pytest.raises(hmjax.InputError, match=words):
        read(frame)


def test_the_simulator_follows_the_curve():
    scenario = OtolithScenario("", "long", 200, 0.5, 1e-6, 0, 0, 0, 0)
    frame = scenario.simulate(np.random.default_rng(0))[0]
    exact = 2.3 * (np.exp(-0.02 * (frame["age"] - 1)) - np.exp(-0.02 * frame["age"]))
    np.testing.assert_allclose(frame["increment"], exact, atol=6e-6)
    assert frame.groupby("fish").size().min() >= 3
    assert sum(one.part == "main" for one in OTOLITH_SCENARIOS) == 36


@pytest.mark.thorough
def test_the_study(tmp_path, capsys):
    options = ["--only", "part=individual", "--replicates", "1", "--json", "--out", str(tmp_path)]
    assert main(["study", "otoliths", *options]) == 0
    scenarios = pd.DataFrame(json.loads(capsys.readouterr().out)["scenarios"])
    assert (len(scenarios), scenarios["converged"].min()) == (16, 1)
    assert scenarios["r_squared"].median() > 0.65
    assert scenarios["error_k"].abs().max() < 0.1
