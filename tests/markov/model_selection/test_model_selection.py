"""The bootstrap test and the retrospective. benchmarks/calibration.py has the long versions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import iqr

from hmjax import InputError, Recruitment, Regimes, Status
from hmjax.io.example import recruitment_example
from hmjax.markov.model_selection.bootstrap import RegimeTest
from hmjax.markov.observations import Poisson
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

STOCK = recruitment_example()


def compared(scenario, size, **how):
    frames = {
        k: pd.DataFrame({"year": range(50), "ssb": ssb, "recruits": recruits})
        for k, (ssb, recruits) in enumerate(zip(*scenario.simulate(range(size), 1), strict=True))
    }
    return list(Recruitment().compare_many(frames, [1, 2], starts=32, **how).values())


@pytest.mark.thorough
def test_without_regimes_the_test_seldom_finds_any_and_stops_early():
    comparisons = compared(SCENARIOS["recruitment-1"], 200)
    assert 2 <= sum(comparison.selected == 2 for comparison in comparisons) <= 19
    tests = [comparison.tests[0] for comparison in comparisons]
    assert np.mean([test.replicates for test in tests]) < 80
    assert np.mean([test.simulated[0] > test.statistic for test in tests]) == pytest.approx(
        0.5, abs=0.11
    )
    # Series of one design must not share their simulated noise.
    first = np.array([test.simulated[0] for test in tests])
    assert iqr(first) > 0.6 * iqr(np.concatenate([test.simulated[:10] for test in tests]))


def test_a_real_shift_is_found():
    assert [c.selected for c in compared(SCENARIOS["recruitment-2"], 20)] == [2] * 20


@pytest.mark.thorough
def test_autocorrelation_passes_for_regimes_unless_it_is_the_null():
    runs = replace(SCENARIOS["recruitment-1"], phi=0.7)
    fooled = [c for c in compared(runs, 30, bootstrap=39) if c.selected == 2]
    assert len(fooled) >= 15
    assert sum("(AR(1)) errors does" in c.verdict for c in fooled) >= 0.7 * len(fooled)
    assert sum(comparison.finding.kind == "shift" for comparison in fooled) <= 4
    wary = compared(runs, 100, null="ar1")
    assert sum(comparison.selected == 2 for comparison in wary) <= 11
    assert all(c.best is c.ar1 for c in wary if c.selected == 1)


def test_stopping_early_keeps_the_level():
    """Exactly, by following every count: under the null, exceedances are a Pólya urn."""
    chances, size, level = np.ones(1), 0, 0.0
    while size < 199:
        for _ in range(min(199, size + max(10, size // 2)) - size):
            more = chances * (np.arange(size + 1) + 1) / (size + 2)
            chances, size = np.append(chances - more, 0) + np.append(0, more), size + 1
        for count in range(size + 1):
            test = RegimeTest(1, 2, False, 0.5, 1.0 * (np.arange(size) < count))
            if test.is_clear(199):
                level += chances[count] * test.rejected
                chances[count] = 0
    assert 0.048 < level < 0.0505


def test_a_verdict_does_not_depend_on_its_batch_or_its_units():
    alone = Recruitment().compare(STOCK[30:], [1, 2], starts=8).tests[0]
    frames = {"other": STOCK, "scaled": STOCK[30:] * [1, 1e3, 1e-3]}
    among = Recruitment().compare_many(frames, [1, 2], starts=8)["scaled"].tests[0]
    np.testing.assert_allclose(among.simulated, alone.simulated, atol=1e-4)


def test_without_the_test_aicc_selects_and_says_so():
    comparison = Recruitment().compare(STOCK, [1, 2], bootstrap=0)
    assert (comparison.selected, comparison.selected_by, comparison.tests) == (2, "aicc", [])
    assert "no bootstrap test, AICc selects" in comparison.verdict
    with pytest.raises(InputError, match="at least 19"):
        Recruitment().compare(STOCK, bootstrap=10)


def test_an_unusable_ar1_fit_does_not_leave_two_regimes_untested():
    comparison = Recruitment().compare(STOCK, [1, 2], bootstrap=0, null="ar1")
    broken = replace(comparison, ar1=replace(comparison.ar1, status=Status.NOT_CONVERGED))
    assert comparison.candidates == [comparison.ar1, comparison.fits[2]]
    assert broken.candidates == [comparison.fits[1], comparison.fits[2]]


def test_each_peel_is_the_comparison_of_the_data_until_then():
    past = Recruitment().retrospective(STOCK, [1, 2], bootstrap=0)
    assert list(past.peels.index) == list(range(1998, 2021))
    for end in (1998, 2001, 2003, 2010):
        then = Recruitment().compare(STOCK[STOCK["year"] <= end], [1, 2], bootstrap=0)
        assert past.peels.loc[end].tolist() == [then.selected, then.best.shifts]
    (shift,) = past.shifts.itertuples()
    sees = past.peels["shifts"].map(lambda years: any(abs(year - 1998) <= 2 for year in years))
    assert shift.seen_since == sees.index[~sees].max() + 1 == 1998 + shift.delay
    assert 2 <= shift.delay <= 6


def test_a_retrospective_takes_a_calendar_and_refuses_bad_options_before_any_fit(monkeypatch):
    frame = pd.DataFrame({"t": [3, 4, 6, 7, 8, 9], "y": [1, 2, 0, 7, 9, 8]})
    model, compared_rows = Regimes(Poisson(), observed="y"), []
    monkeypatch.setattr(
        "hmjax.markov.model_selection.selection.compare",
        lambda _, rows, *how: compared_rows.extend(rows) or rows,
    )
    monkeypatch.setattr("hmjax.markov.regimes.retrospective", lambda whole, _, how, progress: how)
    for wrong, message in [({"by": "t"}, "one sequence"), ({"strats": 4}, "strats")]:
        with pytest.raises(InputError, match=message):
            model.retrospective(frame, [1, 2], **wrong)
    assert model.retrospective(frame, [1, 2], time="t", bootstrap=0).bootstrap == 0
    (rows,) = compared_rows
    assert rows["observed"][0, :7].tolist() == [1, 1, 0, 1, 1, 1, 1]
