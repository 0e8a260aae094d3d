import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmjax
from hmjax.cli import main
from hmjax.report.topics.study import study_records
from hmjax.studies.published.finding import FindingScenario
from hmjax.studies.published.recruitment_scenarios import SCENARIOS
from hmjax.studies.regime_method import match_regimes


@pytest.mark.parametrize(("regimes", "right"), [(2, 820), (3, 800)])
@pytest.mark.thorough
def test_the_thesis_study_at_full_size(regimes, right):
    study = hmjax.load_study(f"recruitment-{regimes}").run()
    (record,) = study_records(study)
    assert record["selected"][str(regimes)] >= 990
    assert record["all_years_right"] >= right
    assert all(sum(counts.values()) == 1000 for counts in record["statuses"].values())
    # A normal sample of n gives the sd an error of about sigma / sqrt(2n).
    sigma = study.summary().set_index("name").loc["sigma_1"]
    years = (SCENARIOS[study.name].path == 0).sum()
    assert sigma["rrmse"] == pytest.approx((2 * years) ** -0.5, rel=0.2)


def test_scenarios_simulate_what_they_say():
    ssb, recruits = SCENARIOS["recruitment-3"].simulate(range(300), 0)
    middle = np.log(recruits / ssb * (1 + 0.93 * ssb))[:, 17:34]
    assert stats.kstest(middle.ravel(), stats.norm(6.35, 0.04).cdf).pvalue > 0.01
    assert stats.kstest(ssb.ravel(), stats.uniform(0.1, 6.5).cdf).pvalue > 0.01


def test_regimes_are_matched_by_the_best_permutation():
    matched, right = match_regimes(np.array([[2, 2, 0, 0, 1, 0]]), np.repeat([0, 1, 2], 2), 3)
    assert (matched.tolist(), right.tolist()) == ([[2, 0, 1]], [5])


@pytest.mark.thorough
def test_a_file_adapts_a_study(tmp_path, capsys):
    (tmp_path / "own.toml").write_text(
        """study = "recruitment-2"
        replicates = 60
        [scenario]
        alpha = [1, 2]
        beta = [0.02, 0.02]
        curve = "ricker"
        [grid]
        sigma = [[0.1, 0.1], [1.5, 1.5]]
        [fit]
        regimes = [1, 2]
        """
    )
    assert main(["study", str(tmp_path / "own.toml"), "--json"]) == 0
    clear, noisy = map(json.loads, capsys.readouterr().out.splitlines())
    assert (clear["selected"], clear["all_years_right"]) == ({"1": 0, "2": 60}, 60)
    assert noisy["selected"]["1"] > 30
    alpha = clear["parameters"][1]
    assert (alpha["name"], alpha["true"]) == ("alpha_2", 2)
    assert abs(alpha["bias"]) < 3 * alpha["bias_mc"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("replicate = 5", "Unknown key 'replicate'. Choose from study, replicates"),
        ("[scenario]\nalfa = 1", "Unknown key of [scenario] 'alfa'"),
        ("[grid]\nyears = 30", "years in [grid] must be a list"),
        ("[grid]\nyears = [30, 20]", "shifts must rise, from year 2 to 20"),
        ("[scenario]\nalpha = 1", "alpha needs 2 values"),
        ("[scenario]\nyears = 'many'", "years must be a whole number"),
        ("[fit]\nstart = 3", "Unknown key of [fit] 'start'"),
        ("[fit]\nregimes = [1.5]", "Each of regimes must be a whole number"),
        ("replicates = 0", "replicates must be a whole number"),
        ("seed = = 1", "line 2"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, capsys, text, words):
    (tmp_path / "own.toml").write_text(f'study = "recruitment-2"\n{text}')
    assert main(["study", str(tmp_path / "own.toml")]) == 2
    assert words in capsys.readouterr().err


def test_every_listed_study_loads(capsys):
    assert main(["study", "--list", "--json"]) == 0
    names = [json.loads(line)["study"] for line in capsys.readouterr().out.splitlines()]
    assert [hmjax.load_study(name).name for name in names] == names
    assert "recruitment-2" in names


@pytest.mark.long
def test_the_msy_study(tmp_path, capsys):
    options = ["--only", "history=upward shift", "--replicates", "8", "--out", str(tmp_path)]
    assert main(["study", "msy", *options, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [sum(own.values()) for own in record["statuses"].values()] == [8] * 7
    ratios = pd.DataFrame(record["contrasts"]).set_index(["model", "name"])["ratio"]
    assert ratios["resample", "fmsy"] > 1


@pytest.mark.thorough
def test_power_is_that_of_the_finding_on_stocks_like_this_one():
    """Each stock's own estimate is uncertain, so it is their mean that must be right."""
    phi, size = 0.8, 0.4
    settings = {"years": 50, "at": 0.8, "phi": phi, "sd": 0.5}
    true = hmjax.load_study("finding", scenario=settings | {"ratio": size}).run(300).table()
    random, model, powers = np.random.default_rng(0), hmjax.Recruitment(regimes=1), []
    for _ in range(6):
        ssb, recruits = FindingScenario(years=40, phi=phi).draw(random)
        fit = model.fit(pd.DataFrame({"year": range(40), "ssb": ssb, "recruits": recruits}))
        powers.append(hmjax.power(fit, [size], [10], 60).summary()["mean"])
    at_size, at_none = np.mean(powers, 0)
    assert at_size == pytest.approx(true["shift"].item(), abs=0.15)
    assert at_none < 0.1


@pytest.mark.long
def test_power_grows_with_the_size_and_the_years():
    ssb, recruits = FindingScenario(years=30, phi=0.0, sd=0.3).draw(np.random.default_rng(0))
    stock = pd.DataFrame({"year": range(30), "ssb": ssb, "recruits": recruits})
    fit = hmjax.Recruitment(regimes=1).fit(stock)
    table = hmjax.power(fit, [0.6, 0.1], [5, 20], 40).table().set_index(["size", "years"])
    assert table.loc[0.1, "power"].min() > 0.95
    assert table.loc[(0.6, 5), "power"] < table.loc[(0.6, 20), "power"]
