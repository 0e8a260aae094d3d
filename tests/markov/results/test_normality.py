import numpy as np
import pytest
from scipy.stats import shapiro

from hmjax.markov.results.normality import normality_p_value


@pytest.mark.parametrize("size", [6, 8, 11, 12, 50, 1000])
def test_it_is_scipys(size):
    random = np.random.default_rng(size)
    for values in (random.normal(size=size), random.exponential(size=size), np.eye(size)[0]):
        assert normality_p_value(values) == pytest.approx(
            shapiro(values).pvalue, rel=1e-3, abs=1e-9
        )
