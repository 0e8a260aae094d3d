from itertools import product

import numpy as np
import pytest
from scipy import stats

from hmjax.studies.skill import regime_average
from hmjax.studies.skill.regime_average import regime_forecasts

SSB = np.array([0.8, 1.3, 1.0, 0.6, 1.5, 1.1])
LOG_RECRUITS = np.array([0.5, 0.8, 0.3, -0.6, -0.4])


def joint_density(log_recruits, draws=100_000):
    """The mean over the prior of the sum over all paths."""
    random, ssb = np.random.default_rng(0), SSB[: len(log_recruits), None]
    level, beta = random.normal(0, 1, (2, draws)), random.normal(0.7, 0.5, (2, draws))
    typical = np.mean(np.diff(LOG_RECRUITS) ** 2) / 2
    sigma = np.sqrt(3 * typical / random.chisquare(3, (2, draws)))
    phi, leaving = random.choice(regime_average._PHIS, draws), random.beta(1, 9, (2, draws))
    total = 0
    for path in map(np.array, product([0, 1], repeat=len(log_recruits))):
        errors = log_recruits[:, None] - np.log(ssb) - level[path] - beta[path] * (1 - ssb)
        first = stats.norm.pdf(errors[0], 0, sigma[path[0]] / np.sqrt(1 - phi**2))
        later = stats.norm.pdf(errors[1:], phi * errors[:-1], sigma[path[1:]])
        steps = np.where(np.diff(path)[:, None], leaving[path[:-1]], 1 - leaving[path[:-1]])
        total += leaving[1 - path[0]] / leaving.sum(0) * first * (later * steps).prod(0)
    return total.mean()


def density(forecast, value):
    return (forecast.weights * stats.norm.pdf(value, forecast.means, forecast.sds)).sum(1)


@pytest.mark.thorough
def test_the_sampler_agrees_with_a_sum_over_all_paths(monkeypatch):
    monkeypatch.setattr(regime_average, "_DRAWS", 1500)
    forecast = regime_forecasts(SSB[None], np.append(LOG_RECRUITS, np.nan)[None], 0)
    for value in (-0.5, 0.7):
        exact = joint_density(np.append(LOG_RECRUITS, value)) / joint_density(LOG_RECRUITS)
        assert density(forecast, value) == pytest.approx([exact], rel=0.1)


def test_a_regime_that_was_never_seen_to_end_may_end():
    noise = np.random.default_rng(0).normal(0, 0.1, 40)
    log_recruits = np.append(np.where(np.arange(40) < 20, 1.0, -1.0) + noise, np.nan)
    forecast = regime_forecasts(np.ones((1, 41)), log_recruits[None], 0)
    assert 0.01 < forecast.weights[forecast.means > 0].sum() < 0.1
