"""An FLStock's M and F against its own numbers and catch."""

import numpy as np
import pandas as pd
import pytest

import hmjax

YEARS, AGES = range(1991, 2021), range(1, 9)


def slots(process_sd=0.0, catch_sd=0.0):
    random, shape = np.random.default_rng(0), (len(YEARS), len(AGES))
    m, f = np.full(shape, 0.2), np.outer(np.linspace(0.3, 0.9, 30), [0.3, 0.8, *[1] * 6])
    n = np.outer(random.lognormal(7, 0.5, 30), np.exp(-0.5 * np.arange(8)))
    for year in range(1, 30):
        left = n[year - 1] * np.exp(-m[year - 1] - f[year - 1])
        n[year, 1:] = left[:-1] * random.lognormal(0, process_sd, 7)
    n[:, -1] *= 3  # a plus group that was filled from its catch
    catch = n * f / (f + m) * (1 - np.exp(-f - m)) * random.lognormal(0, catch_sd, shape)
    weight = np.tile(AGES, (30, 1)) / 4
    named = {"stock.n": n, "m": m, "harvest": f, "catch.n": catch, "mat": 1.0 * (weight > 0.6)}
    return named | {"stock.wt": weight, "catch.wt": weight}


@pytest.fixture
def read(tmp_path):
    def as_flr_writes_it(own, units="f"):
        rows = [
            [slot, age, year, "unique", "all", "unique", 1, values[y, a], units]
            for slot, values in own.items()
            for y, year in enumerate(YEARS)
            for a, age in enumerate(AGES)
        ]
        names = ["slot", "age", "year", "unit", "season", "area", "iter", "data", "units"]
        pd.DataFrame(rows, columns=names).to_csv(tmp_path / "stock.csv", index=False)
        return hmjax.read_biology(tmp_path / "stock.csv")

    return as_flr_writes_it


@pytest.mark.parametrize("errors", [(0, 0), (0, 0.4), (0.25, 0.4)])
def test_process_error_and_an_observed_catch_are_no_disagreement(errors, read):
    own = slots(*errors)
    rates = own | {"harvest": 1 - np.exp(-own["harvest"])}
    in_fish = own | {"catch.n": 1000 * own["catch.n"]}
    for biology in (read(own), read(rates, "hr"), read(in_fish)):
        np.testing.assert_allclose(biology.tables.values["F"], own["harvest"])


SLIPS = {
    "Z as M": (lambda s: {"m": s["m"] + s["harvest"]}, "its stock.n"),
    "a harvest rate called F": (lambda s: {"harvest": 1 - np.exp(-s["harvest"])}, "its stock.n"),
    "numbers in reverse": (lambda s: {"stock.n": s["stock.n"][::-1]}, "its stock.n"),
    "M and F swapped": (lambda s: {"m": s["harvest"], "harvest": s["m"]}, "the sum of its catch.n"),
    "half the catch": (lambda s: {"catch.n": s["catch.n"] / 2}, "the sum of its catch.n"),
}


@pytest.mark.parametrize("errors", [(0, 0), (0.15, 0.3)])
@pytest.mark.parametrize("name", SLIPS)
def test_slots_that_disagree_are_refused_and_the_remedy_reads_them(name, errors, read):
    slip, title = SLIPS[name]
    own = slots(*errors)
    own |= slip(own)
    with pytest.raises(hmjax.InputError, match=f"do not give back {title}.*stock.n set to NA"):
        read(own)
    unchecked = read(own | {"stock.n": np.nan * own["m"]})
    np.testing.assert_allclose(unchecked.tables.values["M"], own["m"])


def test_without_process_error_a_small_difference_is_refused(read):
    own = slots()
    with pytest.raises(hmjax.InputError, match=r"a factor of 1\.02 or more"):
        read(own | {"m": 1.1 * own["m"]})


def test_flrs_own_plaice_agrees_with_itself(reference):
    biology = hmjax.read_biology(reference / "as-saved" / "ple4.RData")
    np.testing.assert_allclose(biology.table["M"], 0.1)
    assert biology.tables.numbers.shape == (61, 10)
