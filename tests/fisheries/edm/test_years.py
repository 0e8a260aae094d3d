"""Series are joined by year, and the command's tests find what is there."""

import json

import numpy as np
import pandas as pd
import pytest

from hmjax import InputError, edm
from hmjax.cli import main

DRIVER = pd.Series(np.random.default_rng(0).normal(size=80), pd.RangeIndex(1941, 2021, name="year"))


def test_predictors_over_other_years_are_joined_by_year():
    series, later = np.sin(DRIVER.loc[:2010]), DRIVER.loc[1951:].to_frame("sst")
    for predictors in (later, later.reset_index(), later[::-1]):
        assert edm.simplex(series, predictors, size=1, ahead=0).skill["rho"].item() > 0.97
    assert edm.cross_map(later["sst"], 2 * DRIVER.loc[:2010], size=1)["rho"].iloc[-1] > 0.97
    with pytest.raises(InputError, match="must share times"):
        edm.simplex(series, later.set_axis(later.index + 100))


def test_the_command_finds_a_chaotic_stock_and_its_driver(tmp_path, capsys):
    x = [0.3]
    for sst in DRIVER[1:]:
        x.append(x[-1] * np.exp(2.6 * (1 - x[-1]) + 0.15 * sst))
    other = np.random.default_rng(1).lognormal(size=(2, 80))
    frame = pd.DataFrame({"ssb": other[0], "recruits": x, "sst": DRIVER, "noise": other[1]})
    frame.to_csv(file := tmp_path / "stock.csv")
    options = "--levels --covariate sst --covariate noise --surrogates 39 --json"
    assert main(["edm", str(file), *options.split()]) == 0
    record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert record["p_value"] == 1 / 40
    assert [row["driver"] for row in record["drivers"] if row["p_value"] <= 0.05] == ["sst"]
