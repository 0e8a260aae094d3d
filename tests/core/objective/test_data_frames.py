"""Data frames whose columns are not all numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.core.objective.data import as_arrays

FRAME = pd.DataFrame(
    {
        "y": [1.0, 2.0, 4.0, 8.0, 3.0, 6.0],
        "area": pd.Categorical(list("snsnwn"), categories=list("wsn")),
        "observer": list("abcabc"),
        "day": pd.date_range("2020-01-01", periods=6),
        "gear": pd.Categorical(["net", None, "line", "net", "net", "line"]),
    }
)
MEANS = {"mean": np.zeros(3)}


def test_categories_index_in_their_own_order_and_unused_columns_are_ignored():
    def nll(p, data):
        return ((data["y"] - p["mean"][data["area"]]) ** 2).sum() / 2

    fit = hmjax.fit(nll, MEANS, FRAME)
    np.testing.assert_allclose(fit.estimates["mean"], [3, 2.5, 16 / 3], atol=1e-5)
    assert fit.n_observations == 6
    north = fit.derive(lambda p, data: p["mean"][0] * (data["area"] == 2).sum())
    assert north.estimates["value"] == pytest.approx(9, abs=1e-4)
    with pytest.raises(hmjax.InputError, match="never equals 'n'"):
        fit.derive(lambda p, data: p["mean"][0] * (data["area"] == "n").sum())


@pytest.mark.parametrize("client", [hmjax.fit, hmjax.objective])
def test_codes_are_not_compared_with_text(client):
    def nll(p, data):
        return ((data["y"] - p["mean"][data["area"]]) ** 2 * (data["area"] != "w")).sum()

    with pytest.raises(hmjax.InputError, match="never equals 'w'"):
        client(nll, MEANS, FRAME)


@pytest.mark.parametrize(
    "use",
    [
        lambda mean, column: mean[column],
        lambda mean, column: mean[0] * column,
        lambda mean, column: column - mean[0],
        lambda mean, column: jnp.where(column == "a", mean[0], mean[1]),
        lambda mean, column: jnp.log(column),
        lambda mean, column: jnp.asarray(column),
        lambda mean, column: jax.scipy.stats.norm.logpdf(column, mean[0]),
        lambda mean, column: column.astype(int),
        lambda mean, column: mean * len(column),
    ],
)
def test_a_column_of_text_that_is_used_is_named_with_the_remedy(use):
    with pytest.raises(hmjax.InputError, match=r"data\['observer'\] must hold numbers.*category"):
        hmjax.fit(lambda p, data: use(p["mean"], data["observer"]).sum(), MEANS, FRAME)


def test_a_missing_category_is_never_taken_for_the_last():
    for data in (FRAME, {"gear": FRAME["gear"]}):
        with pytest.raises(hmjax.InputError, match=r"data\['gear'\] has missing values"):
            hmjax.fit(lambda p, data: p["mean"][data["gear"]].sum(), MEANS, data)


def test_categories_that_are_numbers_keep_their_values():
    frame = pd.DataFrame({"year": pd.Categorical([2001, 1999, 2001])})
    assert as_arrays(frame)["year"].tolist() == [2001, 1999, 2001]
