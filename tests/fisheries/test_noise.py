import numpy as np
import pytest

from hmjax.fisheries.noise import ERRORS


@pytest.mark.parametrize("noise", ERRORS.values())
def test_the_cdf_is_scipys(noise):
    ratio, sigma = np.array([-1, 0, 0.3, 1, 7, np.inf, np.nan])[:, None], np.array([0.05, 0.6, 3])
    np.testing.assert_allclose(noise.cdf(ratio, sigma), noise.distribution(sigma).cdf(ratio))
