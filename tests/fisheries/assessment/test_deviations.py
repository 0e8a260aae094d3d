import numpy as np
import pytest
from scipy import stats

from hmjax.fisheries.assessment.deviations import information_on_recruits, penalty_for


def test_a_known_year_class_keeps_the_models_penalty_and_an_unseen_one_has_its_moments():
    sigma = 0.8
    penalty = penalty_for(np.diag([1e8, 0.0, -0.3]), sigma)
    np.testing.assert_allclose(penalty.bias, [1, 0, 0], atol=1e-6)
    unseen = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))
    np.testing.assert_allclose(penalty.widening * sigma**2, [sigma**2, *[unseen.var()] * 2], 1e-6)


@pytest.mark.parametrize("sigma", [0.4, 0.7, 1.0])
def test_year_classes_seen_as_a_sum_give_nearly_the_exact_estimate_and_error(sigma):
    """The sum's exact density is a convolution. Its mode on the log scale sets the best R0."""
    years, grid = 30, np.arange(2**17) * 0.005
    one = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2)).pdf(grid) * grid[1]
    mass = np.fft.irfft(np.fft.rfft(one) ** years)[1:]
    log_mean = np.log(grid[1:] / years)
    exact_shift = -log_mean[np.argmax(mass * grid[1:])]
    exact_sd = np.sqrt(mass @ log_mean**2 - (mass @ log_mean) ** 2)

    penalty = penalty_for(np.full((years, years), 1e6), sigma)
    assert penalty.bias.mean() * sigma**2 / 2 == pytest.approx(exact_shift, abs=0.02 * sigma**4)
    assert np.sqrt(penalty.widening.mean() * sigma**2 / years) == pytest.approx(exact_sd, rel=0.06)


def test_a_count_gives_information_equal_to_itself():
    """For a Poisson count n of recruits r, the curvature in r is n/r²: n in relative changes."""
    variance, deviations = np.array([0.5, 1.5]), np.array([0.3, -0.8])
    expected = np.array([40.0, 3.0])
    counts = expected + deviations / variance  # so that these deviations are the mode
    hessian = np.diag(expected + 1 / variance)
    found = information_on_recruits(hessian, deviations, variance)
    np.testing.assert_allclose(found, np.diag(counts))
