"""Error rates, power and coverage on a few series. benchmarks/changepoint.py has thousands."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.changepoint import red_noise
from hmjax.studies.published.finding import FindingScenario


def rates(replicates, **settings):
    return hmjax.load_study("finding", scenario=settings).run(replicates).table().iloc[0]


def frames(count, **settings):
    random, scenario = np.random.default_rng(1), FindingScenario(**settings)
    for _ in range(count):
        ssb, recruits = scenario.draw(random)
        yield pd.DataFrame({"year": range(len(ssb)), "ssb": ssb, "recruits": recruits})


def test_runs_of_good_and_bad_years_are_no_shift():
    found = rates(300, ratio=1.0, phi=0.7)
    assert 0.02 <= found["shift"] <= 0.085
    assert found["runs"] > 0.85


@pytest.mark.thorough
@pytest.mark.parametrize(
    "settings", [{"phi": 0.0}, {"phi": 0.85, "years": 30}, {"errors": "t3"}, {"ssb": "feedback"}]
)
def test_a_false_shift_is_reported_in_one_series_of_twenty(settings):
    assert 0.02 <= rates(300, ratio=1.0, **settings)["shift"] <= 0.085


@pytest.mark.thorough
def test_a_step_is_found_and_its_intervals_hold_it():
    found = rates(150, ratio=np.exp(-1), phi=0.0)
    assert found["shift"] > 0.9
    assert min(found["year_coverage"], found["ratio_coverage"]) > 0.9


@pytest.mark.thorough
def test_a_shift_of_the_detectable_size_is_found_four_times_in_five():
    findings = [hmjax.Recruitment().finding(stock) for stock in frames(30)]
    factor = np.exp(np.nanmean(np.log([finding.detectable for finding in findings])))
    assert rates(300, ratio=float(factor))["shift"] == pytest.approx(0.8, abs=0.12)


@pytest.mark.thorough
def test_the_autocorrelation_of_short_series_is_not_underestimated():
    findings = [hmjax.Recruitment().finding(stock) for stock in frames(100, years=30, phi=0.7)]
    assert np.median([finding.phi for finding in findings]) == pytest.approx(0.7, abs=0.06)


@pytest.mark.thorough
def test_autocorrelated_year_effects_are_no_shift_in_growth():
    random, kinds = np.random.default_rng(0), []
    for _ in range(100):
        effects = red_noise.coloured(random.normal(0, 0.1, 40), 0.7, np.ones(39, int))
        logs = effects[:, None] + np.log([1, 2, 3, 4]) + random.normal(0, 0.05, (40, 4))
        sizes = pd.DataFrame(np.exp(logs), pd.Index(range(40), name="year"), [3, 4, 5, 6])
        kinds.append(hmjax.Growth().finding(sizes).kind)
    assert kinds.count("shift") <= 11
    assert kinds.count("runs") >= 80


@pytest.mark.thorough
def test_forecasts_cover_as_they_say_one_and_five_years_ahead():
    covered = []
    for stock in frames(200, years=35, phi=0.6):
        ahead = hmjax.Recruitment().forecast(stock[:30], 5, ssb=stock["ssb"][30:])
        covered.append(ahead.cdf(stock["recruits"][30:]).between(0.05, 0.95).to_numpy())
    assert np.mean(covered, 0)[[0, 4]] == pytest.approx(0.92, abs=0.05)
