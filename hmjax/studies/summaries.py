"""How well a quantity was estimated, with Monte Carlo errors."""

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats


@np.errstate(all="ignore")
def recovery(estimate: Floats, true: Floats, covered: Floats) -> dict[str, float]:
    """One row of `StudyResult.summary`, from arrays with a value a replicate.

    `covered` is as for `coverage`. Means are of finite values, and medians of all.
    """
    error, truth = estimate - true, mean(true)[0]
    relative = error / np.where(true == 0, np.nan, np.abs(true))
    square, square_mc = mean(error**2)
    rmse = np.sqrt(square), square_mc / (2 * np.sqrt(square)) if square else 0.0
    pairs = {
        "mean": mean(estimate),
        "median": median(estimate),
        "bias": mean(error),
        "rmse": rmse,
        "rrmse": np.divide(rmse, abs(truth) or np.nan),
        "median_error": median(error),
        "median_relative_error": median(relative),
        "mare": median(np.abs(relative)),
        "coverage": coverage(estimate, true, covered),
    }
    row = {"true": truth}
    for name, (value, its_error) in pairs.items():
        row |= {name: value, f"{name}_mc": its_error}
    counts = {"finite": np.isfinite(estimate).sum(), "intervals": np.isfinite(covered).sum()}
    return row | {name: int(count) for name, count in counts.items()}


def coverage(estimate: Floats, true: Floats, covered: Floats) -> tuple[float, float]:
    """The share of all the estimates whose interval holds the truth, and its standard error.

    `covered` is 1, 0, or NaN with no interval. That is a miss, unless no estimate has an interval.
    """
    has_interval = ~np.isnan(covered)
    counted = has_interval | ~(np.isnan(estimate) | np.isnan(true))
    return share(np.nansum(covered), counted.sum() * has_interval.any())


def mean(values: Floats) -> tuple[float, float]:
    """The mean of the finite values, and its Monte Carlo standard error."""
    own = values[np.isfinite(values)]
    if len(own) < 2 or own.min() == own.max():
        return float(own[0]) if len(own) else np.nan, 0.0 if len(own) > 1 else np.nan
    return float(own.mean()), float(own.std(ddof=1) / np.sqrt(len(own)))


def median(values: Floats) -> tuple[float, float]:
    """The median, and its standard error from the order statistics of its 95% interval."""
    own = np.sort(values[~np.isnan(values)])
    if not len(own):
        return np.nan, np.nan
    rank = int(len(own) / 2 - 0.98 * np.sqrt(len(own)) + 0.5)
    error = (own[-rank] - own[rank - 1]) / 3.92 if rank > 0 else np.nan
    return float(np.median(own)), float(error)


def share(count: float, total: float) -> tuple[float, float]:
    """`count` over `total`, and its binomial standard error."""
    if not total:
        return np.nan, np.nan
    return count / total, float(np.sqrt(count * (total - count) / total**3))


def median_se(values: pd.Series) -> float:
    """A median's Monte Carlo error, from its 95% interval, which is between two ranks."""
    reach = min(0.5, 0.98 / np.sqrt(max(values.count(), 1)))
    return float(np.ptp(values.quantile([0.5 - reach, 0.5 + reach])) / 3.92)
