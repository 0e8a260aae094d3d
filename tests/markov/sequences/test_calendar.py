"""Any index is the calendar, and an absent step is a gap."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.markov.sequences.table import SequenceTable

WHOLE = {
    "years": pd.Index(range(1970, 2000)),
    "named steps": pd.Index(range(0, 300, 10), name="minute"),
    "quarters as floats": pd.Index(2000 + np.arange(30) / 4),
    "periods": pd.period_range("2001-03", periods=30, freq="M"),
    "month ends": pd.date_range("2001-01-31", periods=30, freq="ME"),
    "quarters": pd.date_range("2001-01-01", periods=30, freq="QS"),
    "working days": pd.bdate_range("2021-03-01", periods=30),
    "days over a change of clocks": pd.date_range("2021-03-15", periods=30, tz="Europe/Oslo"),
    "hours": pd.date_range("2021-03-01", periods=30, freq="2h"),
}


@pytest.mark.parametrize("name", WHOLE)
def test_an_index_is_filled_in_and_continued(name):
    whole = pd.Series(np.arange(28.0), WHOLE[name][:28])
    given = whole.drop(whole.index[[4, 5, 17]])
    table = SequenceTable.of(given[::-1])
    assert table.calendar.times.tolist() == whole.index.tolist()
    np.testing.assert_array_equal(table.values("y")[0], given.reindex(whole.index))
    assert table.calendar.ahead(2).tolist() == WHOLE[name][28:].tolist()


def test_a_year_column_gives_way_to_months():
    months = pd.period_range("2001-01", periods=30, freq="M")
    frame = pd.DataFrame({"year": months.year, "month": months.month, "y": 1.0}).drop(3)
    assert SequenceTable.of(frame).calendar.times.tolist() == months.tolist()
    assert (
        len(SequenceTable.of(frame.set_index(months.delete(3)).drop(columns="month")).calendar)
        == 30
    )
    assert (
        SequenceTable.of(frame.drop(columns="month").reset_index(drop=True)).calendar.times[-1]
        == 28
    )


def test_what_sorting_left_of_row_numbers_is_no_calendar():
    values = pd.Series([3.0, 1, 2, 0]).sort_values()
    np.testing.assert_array_equal(SequenceTable.of(values).values("y")[0], [0, 1, 2, 3])


def test_interleaved_sequences_are_laid_end_to_end_with_their_own_times():
    times = pd.to_datetime(["08:00", "08:21", "09:02", "10:19", "10:01"], format="%H:%M")
    frame = pd.DataFrame({"id": [*"ababa"], "at": times, "y": range(5)})
    table = SequenceTable.of(frame, by="id", time="at")
    np.testing.assert_array_equal(table.values("y")[0], [0, 2, 4, 1, np.nan, 3])
    np.testing.assert_array_equal(
        table.lagged(table.values("y"), 1)[0], [np.nan, 0, 2, np.nan, 1, np.nan]
    )
    assert SequenceTable.of(frame, by="id").calendar.index.tolist()[2:4] == [("a", 2), ("b", 0)]


def test_times_that_make_no_calendar_are_named():
    uneven = pd.DataFrame({"t": [0, 1.0, 2.5, 2.9, 7.3], "y": 1.0})
    with pytest.raises(hmjax.InputError, match="t is not evenly spaced"):
        SequenceTable.of(uneven, time="t")
    with pytest.warns(hmjax.InputWarning, match="not evenly spaced"):
        assert len(SequenceTable.of(uneven.set_index("t")).calendar) == 5
    with pytest.raises(hmjax.InputError, match="by="):
        SequenceTable.of({"year": [1, 2, 1, 2], "y": [1, 2, 3, 4]})


def test_a_calendar_that_is_mostly_gaps_gets_a_warning_and_months_may_be_numbers():
    with pytest.warns(hmjax.InputWarning, match="most are gaps"):
        SequenceTable.of({"year": range(1500, 1600, 5), "y": range(20)})
    quarters = SequenceTable.of(
        pd.Series(1.0, pd.Index([198409, 198412, 198503, 198509], name="q"))
    )
    assert [str(time) for time in quarters.calendar.times][2:] == ["1985-03", "1985-06", "1985-09"]


def test_a_padded_series_of_a_batch_ends_with_its_data():
    table = SequenceTable.of_batch([[1, 2, 3, 4], [1, 5, np.nan, np.nan]])
    model = hmjax.Regimes(hmjax.observations.Normal())
    assert model.rows_of(table)["length"].tolist() == [4, 2]
