import numpy as np
import pytest
from scipy import stats

from hmjax.markov.results.normality import shapiro_wilk


@pytest.mark.parametrize("size", [6, 8, 11, 12, 57, 5000])
def test_shapiro_wilk_is_scipys(size):
    normal = np.random.default_rng(size).normal(size=size)
    for sample in (normal, 1e6 + normal, np.exp(normal), np.eye(size)[0]):
        assert shapiro_wilk(sample) == pytest.approx(stats.shapiro(sample).pvalue, rel=1e-4)
