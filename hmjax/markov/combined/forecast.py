"""The steps ahead of one sequence. The regimes' probabilities are exact.

So is an observation's distribution, unless it depends on lags or on earlier regimes. Then it is a
mixture over simulated paths, which is still exact one step ahead.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, choice, listed, warn
from hmjax.markov.combined.decoding import SequenceDecoding
from hmjax.markov.combined.lagged import LaggedSimulation
from hmjax.markov.combined.predictive import OfColumn
from hmjax.markov.observations.columns import Columns, seen_key
from hmjax.markov.results.forecast import Forecast, lengthened, per_year, states_ahead
from hmjax.markov.rows import RESTART, Rows, cells, centre, column, covariate, given, spread
from hmjax.markov.sequences.calendar import YEAR
from hmjax.markov.sequences.table import COLUMNS
from hmjax.markov.simulation import Walker
from hmjax.terms.centred import FORMULA

_PATHS = 4000
_PATHS_WITH_TABLES = 500


def forecast_of(
    decoding: SequenceDecoding, steps: int, covariates: Mapping[str, ArrayLike], name: str | None
) -> Forecast:
    """Forecast the regimes, and the column `name` if all the covariates that it needs are known.

    `name` can be None if only one column is observed.
    """
    emission = decoding.emission
    if name is not None:
        choice("observed column", name, dict.fromkeys(emission.observed))
    elif len(emission.observed) == 1:
        name = emission.observed[0]
    rows, is_known = _rows_ahead(decoding, steps, covariates)
    exact = Forecast.of(decoding, rows, False)
    if name and emission.form == COLUMNS:
        exact = replace(exact, quantity=name)

    follows = emission.own_lags
    moves_the_chain = any(lag.name in decoding.likelihood.chain.covariates for lag in follows)
    reads_observed = any(
        one in emission.observed for model, _ in emission.parts for one in model.reads
    )
    if moves_the_chain and not is_known:
        raise InputError(
            "Lags act on this chain, so its forecast needs the last values and every covariate."
        )
    if not moves_the_chain and (name is None or not is_known):
        return exact
    if follows or emission.earlier or reads_observed:
        return _over_paths(decoding, rows, exact, name, moves_the_chain)
    whole = emission.of_each_column(decoding.p, rows)[str(name)]
    return replace(exact, predictive=whole.part(slice(-steps, None)))


def _rows_ahead(
    decoding: SequenceDecoding, steps: int, covariates: Mapping[str, ArrayLike]
) -> tuple[Rows, bool]:
    """The rows, lengthened, and whether all that the observations need is known there."""
    emission, drivers = decoding.emission, decoding.likelihood.chain.covariates
    lags = {lag.name: lag for lag in emission.lags}
    sources = [lag.source for lag in emission.lags]
    outside = [
        name
        for name in dict.fromkeys([*emission.columns, *drivers, *sources])
        if name not in emission.observed
    ]
    read = [name for one in decoding.likelihood.formulas for name in one.terms.reads]
    rows = lengthened(decoding.rows, steps, [*outside, *read], covariates)
    rows = _with_formulas(decoding, rows, steps, covariates)
    ahead, known = slice(-steps, None), dict(covariates)
    if (times := decoding.calendar.ahead(steps)).name == YEAR:
        known.setdefault(YEAR, times.to_numpy())
    elif isinstance(times, pd.PeriodIndex | pd.DatetimeIndex):
        known.setdefault(YEAR, times.year.to_numpy())

    unknown: list[str] = []
    for name in [*emission.observed, *sorted(outside, key=lambda name: name in lags)]:
        values = per_year(name, known[name], steps) if name in known else np.full(steps, np.nan)
        is_drawn: ArrayLike = name in emission.observed
        if name in lags and name not in known:
            values = np.roll(rows[given(lags[name].source)][0], lags[name].steps)[ahead]
            is_drawn = (lags[name].source in emission.observed) & (
                np.arange(steps) >= lags[name].steps
            )
            values = np.where(is_drawn, 0.0, values)
            if name in drivers:
                scores = (values - rows[centre(name)]) / rows[spread(name)]
                rows[covariate(name)][0, ahead] = np.nan_to_num(scores)
        if given(name) in rows:
            rows[given(name)][0, ahead] = values
        if name in emission.columns and name not in emission.observed:
            rows[column(name)][0, ahead] = np.nan_to_num(values)
        if name in emission.columns or name in lags:
            unknown += [] if (is_drawn | ~np.isnan(values)).all() else [name]
    if RESTART in rows:
        rows[RESTART][0, ahead] = 0
    if unknown and (covariates.keys() - {*drivers, *read} or set(unknown) <= lags.keys()):
        warn("The forecast", [f"It is of the regimes alone, since it lacks {listed(unknown)}."])
    return rows, not unknown


def _with_formulas(
    decoding: SequenceDecoding, rows: Rows, steps: int, covariates: Mapping[str, ArrayLike]
) -> Rows:
    """The lengthened rows, with the predictors of the steps ahead."""
    for terms in (one.terms for one in decoding.likelihood.formulas):
        frame = pd.DataFrame({name: rows[cells(name)][0, -steps:] for name in terms.reads})
        for name in terms.reads:
            if name not in covariates:
                varies = len(set(rows[cells(name)][0])) > 1
                warn(
                    "The forecast", [f"{name} is not given, and stays at its last value."] * varies
                )
            elif np.shape(covariates[name]) in ((), (steps,)):
                frame[name] = np.broadcast_to(covariates[name], steps)
            else:
                raise InputError(f"{name} must be one value, or one for each of the {steps} steps.")
        for key, values in terms.design(frame.reindex(range(steps))).items():
            rows[key][0, -steps:] = values
    return decoding.likelihood.with_predictors(decoding.p, rows)


def _over_paths(
    decoding: SequenceDecoding,
    rows: Rows,
    exact: Forecast,
    name: str | None,
    moves_the_chain: bool,
) -> Forecast:
    """The forecast `exact`, with the observation's distribution as a mixture over simulated paths.

    If lags act on the transitions, the regimes' probabilities after the first step come from the
    paths too.
    """
    likelihood, emission, steps = decoding.likelihood, decoding.emission, len(exact.years)
    states, next_states = likelihood.states, states_ahead(decoding, rows, steps)[0].sum(1)
    has_tables = any(model.is_tabulated_by_step for model, _ in emission.parts)
    state, weight = _spread_over(next_states, _PATHS_WITH_TABLES if has_tables else _PATHS)

    past, ages = emission.host_columns(decoding.rows), states.size // states.cases
    window = {k: a[:, -steps:].copy() if a.ndim > 1 else a for k, a in rows.items()}
    for key in window.keys() & {"observed", *map(seen_key, emission.observed)}:
        window[key][:] = 1
    randoms = [np.random.default_rng(0)] * len(state)
    first = Walker(state // (states.size // states.regimes), state % ages), state // ages, past
    simulation = LaggedSimulation(likelihood, decoding.p, window, randoms)
    arrays, regimes, cases = simulation.step_by_step(steps, first=first)

    weights = weight[:, None] * np.eye(states.regimes)[regimes.T]
    staying = exact.staying
    if moves_the_chain:
        has_stayed = np.logical_and.accumulate(regimes[:, 0] == regimes.T)
        staying = (
            staying[0] * (weights * has_stayed[..., None]).sum(1) / (weights[0].sum(0) + 1e-300)
        )
    else:
        weights *= exact.weights.sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-300)
    predictive = None
    for model, q in emission.for_one_series(decoding.p, rows):
        if name in model.columns:
            of_paths = {key: value[..., cases.T[..., None]] for key, value in q.items()}
            read = {column(one): arrays[column(one)] for one in model.reads}
            of_formulas = {key: a for key, a in window.items() if key.startswith(FORMULA)}
            data = Columns({**past.arrays, **read, **of_formulas})
            predictive = OfColumn(model, str(name), of_paths, data, np.zeros(steps))
    return replace(exact, weights=weights, staying=staying, predictive=predictive)


def _spread_over(probabilities: Floats, count: int) -> tuple[Ints, Floats]:
    """About `count` states in proportion to their probabilities, with a weight for each.

    Every state that is possible comes at least once.
    """
    each = np.ceil(probabilities * count).astype(np.int64)
    states = np.repeat(np.arange(len(probabilities)), each)
    return states, probabilities[states] / each[states]
