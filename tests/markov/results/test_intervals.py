import numpy as np
import pytest
from scipy import optimize, stats

from hmjax import Recruitment
from hmjax.io.example import recruitment_example
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

STOCK = recruitment_example()
SSB, RATE = STOCK["ssb"].to_numpy(), np.log(STOCK["recruits"] / STOCK["ssb"]).to_numpy()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
def test_profiles_of_a_ricker_fit_are_those_of_a_regression(level):
    fit = Recruitment("ricker", 1).fit(STOCK[:27])
    line, size, cut = stats.linregress(SSB[:27], RATE[:27]), 27, stats.chi2.ppf(level, 1)
    reach = np.sqrt((size - 2) * np.expm1(cut / size)) * np.array([-1, 1])
    ratios = [
        optimize.brentq(lambda r: size * (2 * np.log(r) + r**-2 - 1) - cut, *ends)
        for ends in ((0.1, 1), (1, 10))
    ]
    limits = fit.profile_intervals(level=level)[["lower", "upper"]]
    np.testing.assert_allclose(
        limits.loc["alpha[0]"], line.intercept + reach * line.intercept_stderr, 1e-3
    )
    np.testing.assert_allclose(limits.loc["beta[0]"], -line.slope + reach * line.stderr, 5e-3)
    np.testing.assert_allclose(limits.loc["sigma[0]"], fit.estimates["sigma"] * ratios, 1e-3)


def test_an_end_that_the_data_do_not_bound_is_open():
    noise = np.random.default_rng(0).normal(0, 0.5, 50)
    frame = STOCK.assign(recruits=SSB**0.25 * np.exp(noise))
    fit = Recruitment(regimes=1).fit(frame)
    table = fit.profile_intervals(["alpha", "beta"], 0.99)
    assert fit.status == "converged"
    assert (
        table[["upper", "upper_open", "lower_open"]].to_numpy().tolist()
        == [[np.inf, True, False]] * 2
    )

    def nll(beta):
        return 50 * np.log(np.std(np.log(frame["recruits"] / SSB * (1 + beta * SSB))))

    rise = nll(table.loc["beta[0]", "lower"]) - nll(fit.estimates["beta"][0])
    assert 2 * rise == pytest.approx(stats.chi2.ppf(0.99, 1), rel=3e-3)


def test_a_shift_that_was_never_seen_has_an_upper_limit():
    """With regimes this far apart the path is certain, and 22 stays are a binomial sample."""
    fit = Recruitment().fit(
        STOCK.assign(recruits=STOCK["recruits"] * np.where(STOCK["year"] < 1998, 99, 1))
    )
    row = fit.profile_intervals(["transition"]).loc["transition[0, 1]"]
    assert (row["lower"], row["lower_open"]) == (0, True)
    assert row["upper"] == pytest.approx(-np.expm1(-stats.chi2.ppf(0.95, 1) / 44), rel=5e-3)
    assert fit.shift_intervals().iloc[0].tolist() == pytest.approx([1998, 2, 1, 1998, 1998, 1])


@pytest.mark.long
def test_profile_coverage():
    scenario = SCENARIOS["recruitment-2"]
    batch = Recruitment().fit_batch(*scenario.simulate(range(200), 2), starts=24)
    truth = scenario.truth(batch.rows["median_ssb"])
    true = np.hstack(np.broadcast_arrays(truth["sigma"], truth["recruits_at_median"]))
    limits = batch.profile_intervals(["sigma", "recruits_at_median"]).value
    covered = ((limits[..., 0] < true) & (true < limits[..., 1])).mean(0)
    assert ((covered > 0.87) & (covered < 0.99)).all()


def test_bootstrap_limits_of_a_ricker_fit_are_those_of_normal_theory():
    fit = Recruitment("ricker", 1).fit(STOCK[:27])
    table = fit.bootstrap_intervals(3999)
    sigma = fit.estimates["sigma"] * np.sqrt(stats.chi2.ppf([0.025, 0.975], 25) / 27)
    np.testing.assert_allclose(table.loc["sigma[0]", ["lower", "upper"]], sigma, 0.02)
    np.testing.assert_allclose(
        table.loc["alpha[0]", ["lower", "upper"]], np.ravel(fit.intervals()["alpha"]), 0.02
    )


def test_bootstrap_limits_with_two_regimes():
    fit = Recruitment().fit(STOCK)
    table, wald = fit.bootstrap_intervals(199), fit.table()
    keys = ["recruits_at_median[0]", "recruits_at_median[1]"]
    np.testing.assert_allclose(
        table.loc[keys, ["lower", "upper"]], wald.loc[keys, ["lower", "upper"]], 0.05
    )
    leaving = table.loc["transition[1, 0]"]
    # A fresh path leaves the first regime in years 6 to 46 with this chance.
    assert leaving["replicates"] / 199 == pytest.approx((26 / 27) ** 4 - (26 / 27) ** 45, abs=0.1)
    assert leaving["lower"] < 1 / 27 < leaving["upper"] < 0.5


def test_the_interval_of_an_uncertain_shift_agrees_with_drawn_paths():
    known = Recruitment().fit(STOCK)
    fit = known.decode(STOCK[~STOCK["year"].between(1994, 2001)])
    (shift,) = fit.shift_intervals(0.6).itertuples()
    years = 1971 + fit.draw_paths(20_000).sum(1)
    assert shift.lower < shift.upper
    assert [shift.lower, shift.upper] == np.quantile(years, [0.2, 0.8], method="lower").tolist()
    assert shift.probability == pytest.approx((years == shift.year).mean(), abs=0.015)
