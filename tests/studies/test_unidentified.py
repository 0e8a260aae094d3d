"""An estimate that is merely where a search stopped does not enter a summary unnoticed."""

import numpy as np
import pytest

import hmjax
from hmjax.studies.methods import Estimate, Found, Method

STATUSES = ["converged", "boundary", "unidentified", "unidentified", "failed"]


class Separated(Method):
    """Of its two unidentified fits, one has an interval nonetheless."""

    def fit(self, job):
        slope, se = np.array([1.0, 3.0, 900.0, 96.0, 7.0]), np.array([1, np.nan, np.nan, 1, 1])
        usable = [hmjax.Status(status).is_maximum for status in STATUSES]
        return Found(STATUSES, usable, {"slope": Estimate(slope, se, slope - se, slope + se)})


def study():
    return hmjax.Study(lambda *_: (0.0, {"slope": 1.0}), {"plain": Separated()}, select=None)


def figures(summary):
    return summary.loc[0, ["bias", "coverage", "usable", "unidentified", "left_out"]].tolist()


def test_unidentified_fits_are_left_out_and_counted_unless_they_are_asked_for():
    result = study().run(5)
    assert figures(result.summary(unidentified=True)) == pytest.approx([249, 0.25, 4, 2, 1])
    assert figures(result.summary()) == [1, 0.5, 2, 2, 3]
    assert result.values[1, "plain", "slope"].estimate.tolist() == [1, 3]
    assert "leave out the unidentified fits, 2 in all" in str(result)


def test_a_built_in_study_uses_them_and_counts_them():
    built_in = study()
    built_in.options = {}
    result = built_in.run(5)
    assert figures(result.summary()) == pytest.approx([249, 0.25, 4, 2, 1])
    assert figures(result.summary(unidentified=False)) == [1, 0.5, 2, 2, 3]
    assert "leave out" not in str(result)
