import numpy as np
import pytest
from scipy.stats import binom

from hmjax.monte_carlo import MonteCarloTest


def test_the_p_value_is_uniform_over_the_ranks():
    values = np.arange(20.0)
    tests = [MonteCarloTest.of(one, np.delete(values, k)) for k, one in enumerate(values)]
    assert [test.p_value for test in tests] == pytest.approx(np.arange(20, 0, -1) / 20)
    assert [test.rejected for test in tests] == [False] * 19 + [True]


def test_ties_and_failures_count_against_significance():
    assert MonteCarloTest.of(2.0, [1.0, 2.0, np.nan, -np.inf]) == (2, 4)
    assert MonteCarloTest.of(np.nan, np.zeros(19)).p_value == 1


def test_five_exceedances_rule_out_rejecting_with_99_replicates():
    assert [MonteCarloTest(k, 10).can_reject(99) for k in (4, 5)] == [True, False]


@pytest.mark.parametrize("replicates", [10, 99, 799])
def test_it_is_clear_in_either_tail_of_the_binomial(replicates):
    counts, null = np.arange(replicates + 1), binom(replicates, 0.05)
    in_a_tail = (null.cdf(counts) < 0.01) | (null.sf(counts - 1) < 0.01)
    assert [MonteCarloTest(k, replicates).is_clear(0.01) for k in counts] == in_a_tail.tolist()
