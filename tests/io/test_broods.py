"""A brood's recruits are its returns at all ages, and an incomplete brood has none."""

import numpy as np
import pandas as pd
import pytest

import hmjax

YEARS, AGES = np.arange(1990, 2002), np.array([3, 4, 5, 6])
SPAWNERS = 5000 + 310 * np.arange(12)
RETURNS = np.random.default_rng(1).integers(400, 3000, (12, 4)).astype(float)
RETURN_YEARS = YEARS[:, None] + AGES
COUNTED = np.where((RETURN_YEARS >= 1994) & (RETURN_YEARS <= 2004), RETURNS, np.nan)
COMPLETE = np.column_stack([YEARS, SPAWNERS, RETURNS.sum(1)])[1:-3].tolist()
NAMES = ["R1.1", "R1.2", "R1.3", "R2.3"]


def broods(names=NAMES, counts=COUNTED, year="Brood year", **more):
    returns = dict(zip(names, counts.T, strict=True))
    return pd.DataFrame({year: YEARS, "Escapement": SPAWNERS, **returns, **more})


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        table.to_csv(file := tmp_path / "broods.csv", index=False)
        return hmjax.read_recruitment(file, **options).dropna().to_numpy().tolist()

    return read


@pytest.mark.parametrize(
    "names",
    [
        "R1.1,R1.2,R1.3,R2.3",
        "1.1000000000000001,0.3,2.2,1.4",
        "age3,age4,age5,age6+",
        "r3,r4,r5,r6",
        "Age 3 Recruits,Age 4 Recruits,Age 5 Recruits,Age 6 Recruits",
        "recruits_age32,recruits_age42,recruits_age52,recruits_age63",
    ],
)
@pytest.mark.parametrize("empty", [np.nan, 0])
def test_each_way_of_writing_ages_and_of_leaving_them_open(read, names, empty):
    assert read(broods(names.split(","), np.nan_to_num(COUNTED, nan=empty))) == COMPLETE


@pytest.mark.parametrize("name", ["Total", "Recruits", "Total return"])
def test_a_total_of_the_returns_so_far_is_no_recruits(read, name):
    with pytest.warns(
        hmjax.InputWarning, match="1990, 1999-2001, since those broods are incomplete"
    ):
        assert read(broods(**{name: np.nansum(COUNTED, 1)})) == COMPLETE


def test_a_total_that_holds_more_than_its_ages_is_used_and_named(read):
    with pytest.warns(hmjax.InputWarning, match="In 1990, 1999-2001 the returns by age do not add"):
        assert len(read(broods(Recruits=RETURNS.sum(1)))) == 12


def test_an_age_that_is_seldom_seen_makes_no_brood_incomplete(read):
    rare = np.where(YEARS == 1995, 20, np.nan)
    found = read(broods(**{"R2.4": rare}))
    assert found == [[year, ssb, total + 20 * (year == 1995)] for year, ssb, total in COMPLETE]


def test_a_main_age_that_was_not_counted_makes_a_gap(read):
    holed = np.where((YEARS[:, None] == 1995) & (AGES == 5), np.nan, COUNTED)
    assert read(broods(counts=holed)) == [row for row in COMPLETE if row[0] != 1995]


def test_ages_are_not_summed_unasked_unless_the_rows_are_surely_broods(read):
    assert read(broods(year="Year")) == COMPLETE  # its last rows lack the older ages
    runs = broods(counts=RETURNS, year="Year")
    with pytest.raises(hmjax.InputError, match=r"If each row is a brood.*--recruits 'sum'"):
        read(runs)
    assert [row[2] for row in read(runs, recruits="sum")] == RETURNS.sum(1).tolist()
    alive = broods(["age1", "age2", "age3", "age4"], year="yearclass")
    with pytest.raises(hmjax.InputError, match="look like numbers by age"):
        read(alive.rename(columns={"Escapement": "SSB"}))


def test_shares_by_age_are_not_returns(read):
    table = broods(counts=RETURNS / RETURNS.sum(1, keepdims=True), Recruits=RETURNS.sum(1))
    assert [row[2] for row in read(table)] == RETURNS.sum(1).tolist()


def test_a_column_of_returns_that_is_not_their_sum_needs_a_choice(read):
    with pytest.raises(hmjax.InputError, match=r"do not add up to 'Return'.*'sum'.*'Return'"):
        read(broods(Return=SPAWNERS * 9))


@pytest.mark.parametrize("names", ["R1.1,Rl.2,R1.3,R2.3", "Jacks,R1.2,R1.3,R2.3", "r3,r4,r5,rG"])
def test_a_sum_that_may_lack_an_age_is_refused(read, names):
    with pytest.raises(hmjax.InputError, match=r"their sum may lack it|look like numbers by age"):
        read(broods(names.split(",")))


def test_one_age_that_is_asked_for_gets_a_warning(read):
    with pytest.warns(hmjax.InputWarning, match="returns of one age"):
        read(broods(), recruits="R1.3")


def test_one_age_of_a_long_table_is_not_offered_as_a_series(read):
    long = broods(AGES).melt(["Brood year", "Escapement"], var_name="age", value_name="returns")
    with pytest.raises(hmjax.InputError, match="one age is only a part of the stock"):
        read(long)


def test_the_run_of_the_same_year_is_not_recruits(read):
    catch = RETURNS[:, 0]
    runs = pd.DataFrame({"Year": YEARS, "Spawners": SPAWNERS, "Catch": catch})
    with pytest.raises(hmjax.InputError, match="run of the same year"):
        read(runs.assign(Returns=SPAWNERS + catch))
    assert len(read(runs.assign(Returns=SPAWNERS + catch), lag=2)) == 10


def test_a_zero_is_open_at_a_minor_age_that_returns_in_every_brood(read):
    counts = np.nan_to_num(COUNTED * [1, 1, 1, 0.1])
    years = [row[0] for row in read(broods(counts=counts, Recruits=counts.sum(1)))]
    assert years == [row[0] for row in COMPLETE]
