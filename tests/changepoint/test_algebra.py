"""The finding's closed forms, against dense matrices and plain sums."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

from hmjax.changepoint import averaged, red_noise, statistic, variance
from hmjax.changepoint.mixture import Mixture
from hmjax.changepoint.pooling import year_effects
from hmjax.changepoint.regression import AR1Regression
from hmjax.changepoint.series import Subject, YearlySeries

RANDOM = np.random.default_rng(0)
YEARS = np.delete(np.arange(1990, 2016), [3, 11, 12])
SERIES = YearlySeries(
    years=YEARS,
    values=RANDOM.normal(0, 0.4, len(YEARS)) + 0.6 * (YEARS >= 2004),
    curves=RANDOM.normal(0, 0.2, (2, len(YEARS))),
    design=np.column_stack([np.ones(len(YEARS)), RANDOM.normal(size=len(YEARS))]),
    subject=Subject("productivity", "recruits"),
)
PHIS = np.array([-0.4, 0.0, 0.5, 0.9])


def correlation(years, phi):
    return phi ** np.abs(years[:, None] - years)


def dense_fit(values, design, covariance):
    """The log evidence, the precision of the residuals, and their sum of squares."""
    inverse = np.linalg.inv(covariance)
    gram = design.T @ inverse @ design
    projector = inverse - inverse @ design @ np.linalg.solve(gram, design.T @ inverse)
    squares = values @ projector @ values
    log_volume = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
    spare = len(values) - design.shape[1]
    return -0.5 * log_volume - spare / 2 * np.log(squares), projector, squares


def test_whitening_and_colouring_undo_each_other_across_gaps():
    for phi, white in zip(PHIS, red_noise.whitened(np.eye(23), PHIS, SERIES.gaps), strict=True):
        np.testing.assert_allclose(white @ correlation(YEARS, phi) @ white.T, np.eye(23), atol=1e-9)
        np.testing.assert_allclose(
            red_noise.coloured(white, phi, SERIES.gaps), np.eye(23), atol=1e-9
        )


def test_evidence_and_sizes_equal_generalised_least_squares():
    regression = AR1Regression(SERIES, PHIS, np.zeros(4))
    steps, (first, second) = SERIES.steps(SERIES.step_places), np.array([[1, 2], [8, 11]])
    one, two = regression.with_each(steps, 3.0), regression.with_pairs(steps, first, second, 3.0)
    for f, phi in enumerate(PHIS):
        for c, values in enumerate(SERIES.values - SERIES.curves):
            errors = correlation(YEARS, phi)
            plain = dense_fit(values, SERIES.design, errors)[0]
            assert regression.log_evidence[f, c] == pytest.approx(plain, abs=1e-4)

            cases = [(steps[:, [k]], [one], k) for k in range(steps.shape[1])]
            cases += [(steps[:, [first[k], second[k]]], two, k) for k in range(2)]
            for columns, changes, k in cases:
                with_steps = errors + 9 * columns @ columns.T
                evidence, projector, _ = dense_fit(values, SERIES.design, with_steps)
                assert changes[0].log_evidence[f, c, k] == pytest.approx(evidence, abs=1e-4)
                sizes = [change.size[f, c, k] for change in changes]
                assert sizes == pytest.approx(9 * columns.T @ projector @ values)


def test_the_statistic_is_the_log_bayes_factor():
    """As it is defined: a second step, or a shock, is tried beside the best first step."""
    series, prior = SERIES.with_curve(0), statistic.SIZE_SD**2
    places, values = series.step_places, series.values - series.curves[0] + 3 * (YEARS == 1995)
    steps, apart = series.steps(places), np.abs(places[:, None] - places) >= 5

    def fit(phi, chosen):
        covariance = correlation(YEARS, phi) + prior * steps[:, chosen] @ steps[:, chosen].T
        return dense_fit(values, series.design, covariance)

    def log_shock(phi, chosen):
        """A column of the Cholesky factor is one year's innovation, fading."""
        shocks, (_, projector, squares) = (
            np.linalg.cholesky(correlation(YEARS, phi)),
            fit(phi, chosen),
        )
        precision = np.diag(shocks.T @ fit(phi, [])[1] @ shocks) + statistic.SHOCK_SD**-2
        explained = ((values @ projector @ shocks) ** 2 / precision / squares).max()
        factor = (1 - explained) ** (-21 / 2) / statistic.SHOCK_SD / len(YEARS)
        return np.log(1 - statistic.SHOCK + statistic.SHOCK * factor)

    with_shift, without = [], []
    for phi, weight in zip(statistic.PHIS, statistic.PHI_WEIGHTS_WITH_SHIFT, strict=True):
        ones = np.array([fit(phi, [k])[0] for k in range(len(places))])
        best = ones.argmax()
        seconds = [fit(phi, [best, k])[0] - ones[best] for k in np.flatnonzero(apart[best])]
        gain = np.exp(seconds).sum() / (apart.sum() / 2 / len(places))
        either = 1 - statistic.TWO_STEPS + statistic.TWO_STEPS * gain
        with_shift.append(logsumexp(ones, b=weight * either / len(places)) + log_shock(phi, [best]))
        without.append(fit(phi, [])[0] + log_shock(phi, []))
    fast = statistic.ShiftStatistic(series, 0.4)((values + series.curves[0])[:, None])
    assert fast == pytest.approx([logsumexp(with_shift) - logsumexp(without)])


@pytest.mark.parametrize("year", [2001, 2016, 2020])
def test_the_averaged_forecast_is_a_ratio_of_evidences(year, monkeypatch):
    """Its density at y is in proportion to the evidence of the series with y put in.

    That is with a constant variance, and no new step.
    """
    monkeypatch.setattr(averaged, "_YEARLY_STEP_PROBABILITY", 0.0)
    monkeypatch.setattr(variance, "_MOST_DEGREES", 1000)
    monkeypatch.setattr(variance, "_DISCOUNTS", np.ones(1))
    wanted = replace(SERIES.part(np.array([0])), years=np.array([year]))
    years, design = np.append(YEARS, year), np.vstack([SERIES.design, wanted.design])
    steps = [years >= first for first in YEARS[3:-2]]
    shapes = [(0.5, years * 0), *((0.5 / len(steps), step) for step in steps)]

    def log_evidence(value):
        terms = []
        for values in np.append(SERIES.values, value) - np.hstack([SERIES.curves, wanted.curves]):
            for phi, log_prior in zip(averaged._PHIS, averaged._LOG_PRIOR, strict=True):
                for chance, step in shapes:
                    covariance = correlation(years, phi) + 4 * np.outer(step, step)
                    terms.append(
                        np.log(chance) + log_prior + dense_fit(values, design, covariance)[0]
                    )
        return logsumexp(terms)

    (forecast,) = averaged.averaged(SERIES, wanted)
    offsets = [forecast.log_density(value) - log_evidence(value) for value in (-0.3, 0.4, 1.2)]
    assert np.ptp(offsets) < 2e-3


def test_a_mixture_agrees_with_scipy():
    mixture = Mixture.of(np.log([1.0, 3.0]), np.array([0.0, 2.0]), np.array([1.0, 0.5]), 4)
    density = 0.25 * stats.t.pdf(1.2, 4) + 0.75 * stats.t.pdf(1.2, 4, 2, 0.5)
    assert mixture.log_density(1.2) == pytest.approx(np.log(density))
    below = integrate.quad(lambda x: np.exp(mixture.log_density(x)), -np.inf, mixture.quantile(0.3))
    assert below[0] == pytest.approx(0.3, abs=1e-6)


def test_the_quantiles_of_a_large_mixture_are_exact_too():
    log_weights, centres, log_scales = np.random.default_rng(0).normal(size=(3, 5000))
    mixture = Mixture.of(log_weights, centres, np.exp(0.3 * log_scales), 5)
    for share in (0.01, 0.5, 0.95):
        assert mixture.cdf(mixture.quantile(share)) == pytest.approx(share, abs=1e-4)


def test_the_variance_is_that_of_recent_years_only_if_it_has_changed():
    years, noise = np.arange(60), np.random.default_rng(0).choice([-1, 1], 60)
    for sd, expected in [(np.ones(60), 1), (np.where(years < 45, 0.1, 1), 3.9)]:
        log_weights, factors, _ = variance.DiscountedVariance(years, (sd * noise) ** 2).near(60)
        assert np.exp(log_weights) @ factors == pytest.approx(expected, rel=0.25)
        by_year = variance.sd_by_year(sd * noise)
        assert by_year[-1] / by_year[0] == pytest.approx(sd[-1] / sd[0], rel=0.25)


def test_year_effects_equal_least_squares_with_dummies():
    table, seen = RANDOM.normal(size=(12, 4)), RANDOM.random((12, 4)) < 0.7
    seen[:, 1] = True
    year, column = np.nonzero(seen)
    fit = np.linalg.lstsq(np.hstack([np.eye(12)[year], np.eye(4)[column]]), table[seen])[0]
    assert year_effects(table, seen).of_year == pytest.approx(fit[:12] + fit[12:].mean())
