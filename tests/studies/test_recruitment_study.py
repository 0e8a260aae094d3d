import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hmjax.studies.regimes import Study, match_regimes, run_study
from hmjax.studies.scenarios import SCENARIOS


@pytest.mark.parametrize(("regimes", "right"), [(2, 820), (3, 800)])
def test_the_thesis_study_at_full_size(regimes, right):
    study = run_study(f"recruitment-{regimes}")
    assert study.selected[regimes] >= 990
    assert study.all_years_right >= right
    assert all(sum(counts.values()) == 1000 for counts in study.statuses.values())
    # A normal sample of n gives the sd an error of about sigma / sqrt(2n).
    sigma = study.summary().set_index("name").loc["sigma_1"]
    years = (SCENARIOS[study.name].path == 0).sum()
    assert sigma["rrmse"] == pytest.approx((2 * years) ** -0.5, rel=0.2)


def test_a_replicate_depends_only_on_its_seed_and_number(monkeypatch):
    whole = run_study("recruitment-2", 12, starts=4, seed=5)
    monkeypatch.setattr("hmjax.studies.regimes._REPLICATES_A_CHUNK", 3)
    part = run_study("recruitment-2", 7, starts=4, seed=5)
    ours, theirs = (
        s.estimates.set_index(["replicate", "name"]).sort_index() for s in (part, whole)
    )
    assert ours.equals(theirs.loc[:6])
    assert not run_study("recruitment-2", 7, starts=4, seed=6).estimates.equals(part.estimates)


def test_scenarios_simulate_what_they_say():
    ssb, recruits = SCENARIOS["recruitment-3"].simulate(range(300), 0)
    middle = np.log(recruits / ssb * (1 + 0.93 * ssb))[:, 17:34]
    assert stats.kstest(middle.ravel(), stats.norm(6.35, 0.04).cdf).pvalue > 0.01
    assert stats.kstest(ssb.ravel(), stats.uniform(0.1, 6.5).cdf).pvalue > 0.01


def test_regimes_are_matched_by_the_best_permutation():
    matched, right = match_regimes(np.array([[2, 2, 0, 0, 1, 0]]), np.repeat([0, 1, 2], 2), 3)
    assert (matched.tolist(), right.tolist()) == ([[2, 0, 1]], [5])


def test_the_summary_by_hand():
    estimates = pd.DataFrame(
        {
            "name": "a",
            "true": 2.0,
            "estimate": [1, 5, np.inf, np.nan],
            "lower": [0, 3, np.nan, np.nan],
            "upper": [3, 7, np.nan, np.nan],
        }
    )
    row = Study("", 1, None, pd.DataFrame(), estimates).summary().iloc[0]
    assert row[1:].tolist() == pytest.approx([2, 1, 5**0.5, 5**0.5 / 2, 3, 0.5, 2, 2])
