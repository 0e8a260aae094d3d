"""The test of a cusp against autocorrelation."""

import numpy as np
import pandas as pd
import pytest

from hmjax.densities import AR1
from hmjax.fisheries.cusp.evidence import cusp_evidence

pytestmark = pytest.mark.long

FRAME = pd.DataFrame({"year": range(1971, 2021), "ssb": np.random.default_rng(1).uniform(1, 3, 50)})


def test_two_states_are_found_and_the_gain_is_that_of_the_comparison():
    random = np.random.default_rng(0)
    state = np.where(random.random(50) < FRAME.ssb / 4, 2.0, 0.0) + random.normal(0, 0.25, 50)
    found = cusp_evidence(FRAME.assign(z=state), "z", ["ssb"], 39, 0)
    assert (found.is_supported, found.p_value) == (True, 1 / 40)
    nll = found.comparison["nll"]
    assert found.gain == pytest.approx(nll["linear"] - nll["cusp"], abs=1e-4)


@pytest.mark.thorough
def test_red_noise_is_seldom_taken_for_a_cusp():
    random = np.random.default_rng(0)
    series = (FRAME.assign(z=AR1(0.9).sample(random, 50)) for _ in range(10))
    found = [cusp_evidence(one, "z", ["ssb"], 39, 0) for one in series]
    assert np.median([one.phi for one in found]) == pytest.approx(0.9, abs=0.07)
    assert sum(one.is_supported for one in found) <= 2
