"""Steps and turns are never measured across a gap, however the gap is written."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.markov.observations import steps_and_turns

HOURS = np.array([0, 1, 2, 5, 6, 7, 9])
TIMES = pd.Timestamp("2020-03-01") + pd.to_timedelta(HOURS, "h")
TRACK = pd.DataFrame({"x": [0, 3, 3, 50, 50, 52, 99], "y": [0, 0, 4, 50, 51, 51, 99]})
STEPS = [3, 4, np.nan, 1, 2, np.nan, np.nan]
TURNS = np.pi * np.array([np.nan, 0.5, np.nan, np.nan, -0.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("track", "time"),
    [
        (TRACK.set_axis(TIMES), None),
        (TRACK.set_axis(HOURS), None),
        (TRACK.assign(fix=TIMES), None),
        (TRACK.assign(fix=TIMES + pd.to_timedelta([0, 2, -1, 3, 0, 1, -2], "min")), "fix"),
        (TRACK.assign(fix=TIMES.astype(str)), "fix"),
        (TRACK.assign(hour=HOURS), "hour"),
    ],
)
def test_an_absent_time_is_a_gap(track, time):
    found = steps_and_turns(track, time=time)
    np.testing.assert_allclose(found[["step", "angle"]].T, [STEPS, TURNS])
    assert found.index.equals(track.index)


def test_shuffled_rows_of_several_tracks_keep_their_order():
    both = pd.concat([TRACK.assign(t=TIMES, id=name) for name in "ab"], ignore_index=True)
    shuffled = both.sample(frac=1, random_state=0)
    found = steps_and_turns(shuffled, by="id", time="t")
    assert found.index.equals(shuffled.index)
    np.testing.assert_allclose(found.sort_index()[["step", "angle"]].T, np.tile([STEPS, TURNS], 2))


def test_uneven_times_are_refused_if_named_and_otherwise_get_a_warning():
    track = TRACK.assign(fix=TIMES[0] + pd.to_timedelta([0, 10, 25, 71, 80, 133, 200], "min"))
    with pytest.raises(hmjax.InputError, match="not evenly spaced"):
        steps_and_turns(track, time="fix")
    with pytest.warns(hmjax.InputWarning, match="the step after the row above"):
        found = steps_and_turns(track)
    np.testing.assert_allclose(found["step"][:-1], np.hypot(*np.diff(TRACK, axis=0).T))
