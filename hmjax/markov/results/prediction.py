"""A parameter that follows a formula, at given covariates and with its errors."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hmjax.core.arrays import Named
from hmjax.core.results.fit import Fit
from hmjax.errors import warn
from hmjax.markov.formulas import Varying
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.rows import (
    TRANSITION,
    Rows,
    constants,
    covariate,
    covariate_rows,
    predictor,
    take,
)
from hmjax.terms.links import PROBABILITIES


def predicted(
    likelihood: RegimeLikelihood,
    formula: Varying,
    working: Fit,
    rows: Rows,
    frame: pd.DataFrame,
    groups: bool,
    level: float,
) -> pd.DataFrame:
    """A row for each row of `frame` and each regime or transition, by the delta method."""
    name, chain, emission = formula.name, likelihood.chain, likelihood.emission
    link = emission.links.get(name, PROBABILITIES)
    data = take(formula.terms.design(frame, groups), None) | constants(rows)
    for one in chain.covariates:  # any that is not given stays at its mean
        values = frame[one].to_numpy(float) if one in frame else np.full(len(frame), np.nan)
        data[covariate(one)] = covariate_rows(one, values[None], rows)[covariate(one)]

    def at_each_row(p: Named, data: Named) -> Array:
        one_lane = take(p, (..., None)), take(data, (..., None))
        predictors = formula.predictors(*one_lane)
        if name == TRANSITION:
            return chain.into_each_year(one_lane[0], one_lane[1] | predictors)[..., 0]
        values = emission.report(p, data)[name].reshape(chain.regimes, -1).T[:, None]
        change = jnp.zeros((len(values), len(frame), chain.regimes))
        for k, element in np.argwhere(np.array(formula.places) >= 0):
            change = change.at[element, :, k].set(predictors[predictor(name, k, element)][:, 0])
        return link.moved(values, change).transpose(1, 2, 0)

    bounds = {"value": (link.lower, link.upper)}
    if lacks_errors := working.origin is None and bool(working.scatter.any()):
        warn(name, ["A pickled fit has no errors for its random effects, and so no limits."])
        working = replace(working, scatter=0 * working.scatter)
    # As a `partial` it is traced afresh, like a user's function.
    found = working.as_batch().derive(partial(at_each_row), data, bounds=bounds)[0]
    estimate, (lower, upper) = found.estimates["value"], found.intervals(level)["value"]
    _, regimes, elements = estimate.shape
    inner = {"regime": range(1, regimes + 1)} | (
        {"element": range(elements)} if elements > 1 else {}
    )
    if name == TRANSITION:
        inner = dict.fromkeys(["from", "to"], inner["regime"])
    labels = pd.MultiIndex.from_product([range(len(frame)), *inner.values()]).to_frame(False)
    outer = frame.index.to_frame(False).iloc[labels.pop(0)].reset_index(drop=True)
    index = pd.MultiIndex.from_frame(
        pd.concat([outer, labels], axis=1), names=[*frame.index.names, *inner]
    )
    columns = {"estimate": estimate, "se": found.se["value"], "lower": lower, "upper": upper}
    table = pd.DataFrame({key: values.ravel() for key, values in columns.items()}, index)
    return table.assign(se=np.nan, lower=np.nan, upper=np.nan) if lacks_errors else table
