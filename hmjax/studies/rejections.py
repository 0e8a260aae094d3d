"""Power and type I error: how often a study's replicates reject a null hypothesis at 5%."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from hmjax.errors import InputError, choice, real_number
from hmjax.monte_carlo import LEVEL
from hmjax.studies.store import PROFILE_COLUMNS
from hmjax.studies.summaries import share

_KEYS = ["scenario", "model", "name"]
_ROUNDING = 2e-3
"""A larger model whose deviance is worse by more than this has missed its maximum."""


def of_values(
    summary: pd.DataFrame, frames: Iterable[pd.DataFrame], null: Mapping[str, float]
) -> pd.DataFrame:
    """The `summary`, with the columns of tests of the `null` values in the rows of `frames`."""
    values = _by_element(null, summary["name"].unique())
    counts = pd.concat([_counts(frame, values) for frame in frames]).groupby(_KEYS).sum()
    counts = counts.reindex(pd.MultiIndex.from_frame(summary[_KEYS])).fillna(0)
    measures = np.select(
        [counts["known"] == 0, counts["false"] == 0, counts["false"] == counts["known"]],
        ["", "type I error", "power"],
        "",
    )
    columns = {"null": summary["name"].map(values), "measures": measures}
    for test in (test for test in ("wald", "lr") if test in counts):
        totals = counts["fits"].where(counts[f"has_{test}"] > 0, 0)
        rates = np.reshape([*map(share, counts[test], totals)], (-1, 2))
        columns |= {f"{test}_rejected": rates[:, 0], f"{test}_rejected_mc": rates[:, 1]}
    return summary.assign(**columns)


def _by_element(null: Mapping[str, float], names: Iterable[str]) -> dict[str, float]:
    """The null value of each element that has one. An array's name stands for all of its own."""
    if not isinstance(null, Mapping):
        raise InputError(
            "null must be a dict of values, such as {'slope': 0}. To test one model against "
            "another, use likelihood_ratio_tests."
        )
    arrays = {name: name.partition("[")[0] for name in names}
    for name, value in null.items():
        choice("quantity", name, dict.fromkeys([*arrays.values(), *arrays]))
        real_number(f"The null value of {name}", value, -np.inf, np.inf)
    keys = {name: name if name in null else array for name, array in arrays.items()}
    return {name: float(null[key]) for name, key in keys.items() if key in null}


def _counts(frame: pd.DataFrame, values: Mapping[str, float]) -> pd.DataFrame:
    """For one chunk: the fits, those that have each test, and those in which it rejects."""
    rows = frame[frame["name"].isin(list(values))]
    null, has_error = rows["name"].map(values).astype(float), rows["se"] > 0
    is_far = (rows["estimate"] - null).abs() > ndtri(1 - LEVEL / 2) * rows["se"]
    flags = {
        "fits": True,
        "known": rows["true"].notna(),
        "false": rows["true"].notna() & ~np.isclose(rows["true"], null, rtol=1e-12, atol=0),
        "has_wald": has_error,
        "wald": has_error & is_far,
    }
    if PROFILE_COLUMNS[0] in rows:
        # The likelihood-ratio test rejects just the values outside the profile interval.
        lower, upper = (rows[name].mask(rows["se"] == 0) for name in PROFILE_COLUMNS)
        flags |= {"has_lr": lower.notna() | upper.notna(), "lr": (null < lower) | (null > upper)}
    return rows[_KEYS].assign(**flags).groupby(_KEYS).sum()


def of_models(frames: Iterable[pd.DataFrame], null: str) -> pd.DataFrame:
    """Tests of the model `null` against each with more parameters, from a row for each fit."""
    parts = []
    for fits in frames:
        simpler = fits[fits["model"] == null]
        pairs = fits.merge(simpler, on=["scenario", "replicate"], suffixes=("", "_null"))
        df, gain = pairs["parameters"] - pairs["parameters_null"], pairs["nll_null"] - pairs["nll"]
        is_tested = pairs["usable"] & pairs["usable_null"] & (2 * gain >= -_ROUNDING)
        rejects = is_tested & (chdtrc(df.clip(lower=1), 2 * gain.clip(lower=0)) < LEVEL)
        own = pairs[["scenario", "model"]].assign(df=df, tests=is_tested, count=rejects)
        own["left_out"] = ~is_tested
        parts.append(own[df > 0].groupby(["scenario", "model", "df"], sort=False).sum())
    table = pd.concat(parts).groupby(["scenario", "model", "df"], sort=False).sum().reset_index()
    if not table["tests"].any():
        raise InputError(
            f"No model has more parameters than {null} and a likelihood at least as high. Name "
            "the simpler of two nested models."
        )
    table[["rejected", "rejected_mc"]] = [*map(share, table.pop("count"), table["tests"])]
    return table[["scenario", "model", "df", "rejected", "rejected_mc", "tests", "left_out"]]
