"""A refusal names the row or the column, and a remedy."""

import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.markov.observations import MultivariateNormal, Normal, Poisson, Regression

TIMES = pd.date_range("2020-06-01", periods=60, freq="h")
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), TIMES, ["y", "wind", "rain"])
GAP = DATA.assign(wind=DATA["wind"].mask(TIMES[29] == TIMES))
DRIVEN = hmjax.Regimes(Normal(), observed="y", transition_covariates="wind")


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda: DRIVEN.fit(GAP), "At time 2020-06-02 05:00:00: wind has no value. .*Fill it in"),
        (lambda: DRIVEN.fit(DATA.drop(TIMES[3:6])), "03:00:00: wind .* and at 2 more"),
        (lambda: DRIVEN.fit(GAP.reset_index(drop=True)), "At step 29: wind"),
        (lambda: DRIVEN.fit(GAP.assign(id=[*"ab"] * 30), by="id"), "05:00:00 of id b: wind"),
        (
            lambda: DRIVEN.fit_batch({k: np.stack([DATA[k], GAP[k]]) for k in ("y", "wind")}),
            "At step 29 of series 1: wind",
        ),
        (lambda: DRIVEN.fit(DATA.assign(wind=2.0)), "wind must vary"),
        (
            lambda: hmjax.Regimes(Poisson()).fit(pd.Series([1, 2, -1, 4, 0.5], TIMES[:5])),
            "At time 2020-06-01 02:00:00: y must be whole numbers from 0 up, and has -1",
        ),
    ],
)
def test_a_bad_value_is_placed_in_the_datas_own_time(fit, words):
    with pytest.raises(hmjax.InputError, match=words) as refusal:
        fit()
    assert "year" not in str(refusal.value)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (32 + 1.8 * DATA["wind"], "extra is a linear function of 'wind', so"),
        (GAP["wind"] - DATA["y"], "extra is a linear function of 'y' and 'wind', so"),
        (0.1, "extra is constant"),
    ],
)
def test_a_redundant_observed_column_is_refused_by_name(extra, words):
    with pytest.raises(hmjax.InputError, match=f"{words}.*Leave it out"):
        hmjax.Regimes(MultivariateNormal()).fit(DATA.assign(extra=extra))


def test_a_column_that_is_only_close_to_another_is_taken():
    close = DATA.assign(rain=DATA["y"] + 1e-4 * DATA["rain"])
    assert hmjax.Regimes(MultivariateNormal()).rows_of(close)["observed"].sum() == 60


@pytest.mark.parametrize(
    "model",
    [
        hmjax.Regimes(Regression(["wind", "knots"]), observed="y"),
        hmjax.Regimes(Normal(), observed="y", transition_covariates=["wind", "knots"]),
    ],
)
def test_a_redundant_covariate_gets_a_warning_by_name(model):
    with pytest.warns(hmjax.InputWarning, match="knots is a linear function of 'wind'"):
        model.rows_of(DATA.assign(knots=1.94 * DATA["wind"]))
