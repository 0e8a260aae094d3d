"""Intervals by the parametric bootstrap."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hmjax.core.arrays import Named
from hmjax.errors import checked_level, whole_number
from hmjax.markov.rows import stacked, take

if TYPE_CHECKING:
    from hmjax.markov.results.fit import RegimeFit


def bootstrap_intervals(fit: "RegimeFit", replicates: int, level: float, seed: int) -> pd.DataFrame:
    """Percentile limits from fits to simulated series, and how many of the fits were usable.

    Many fresh paths of a slow chain miss a regime, and then say nothing of how well it is known. So
    the chain's quantities come from the fresh paths that visit all, and the others from paths drawn
    given the data.
    """
    numbers, tail = (
        range(whole_number("replicates", replicates, 20, 100_000)),
        (1 - checked_level(level)) / 2,
    )
    known = fit.simulated_rows(numbers, seed, paths=fit.decoding.draw_paths(replicates, seed=seed))
    new, paths = fit.simulated_rows(numbers, seed)
    held = np.einsum("ntk,t->nk", np.eye(fit.regimes)[paths], fit.rows["observed"][0])
    visits_all = np.concatenate([np.ones(replicates, bool), (held >= fit.model.min_years).all(1)])
    drawn = stacked([known[0], new])
    refits = fit.model.fit_rows(drawn, starts=fit.model.bootstrap_starts, seed=seed)
    of_chain = fit.model.chain.quantities
    fresh = fit.elements.join({name: name in of_chain for name in fit.elements.shapes}) > 0
    values = np.where((refits.is_maximum & visits_all)[:, None], refits.values, np.nan)
    values = np.sort(np.where(fresh, values[replicates:], values[:replicates]), axis=0)
    usable = (~np.isnan(values)).sum(0)
    rank = np.maximum(np.floor(tail * (usable + 1)).astype(int), 1)
    lower, upper = np.take_along_axis(values, np.stack([rank - 1, usable - rank]), 0)
    columns = {"estimate": fit.values, "lower": lower, "upper": upper, "replicates": usable}
    return pd.DataFrame(columns, fit.elements.labels)


def parameter_draws(fit: "RegimeFit", count: int, seed: int) -> list[Named]:
    """Working parameters that the data allow, for up to `count` paths drawn given the data.

    Each regime's come from a fit to a series simulated along the path. The transitions come from
    the path's own steps under Jeffreys' prior, so a regime that was never seen to end still can.
    """
    paths = fit.decoding.draw_paths(count, seed=seed)
    rows = fit.simulated_rows(range(count), seed, paths=paths)[0]
    refits = fit.model.search(rows, starts=fit.model.bootstrap_starts, seed=seed)
    draws: list[Named] = []
    for k in np.flatnonzero(refits.is_maximum).tolist():
        p = take(refits.estimates, k)
        if fit.regimes > 1:
            steps = np.full((fit.regimes, fit.regimes), 0.5)
            np.add.at(steps, (paths[k, :-1], paths[k, 1:]), 1)
            weights = np.random.default_rng([seed, k]).gamma(steps) * fit.model.chain.allowed
            p["transition"] = weights / weights.sum(1, keepdims=True)
        draws.append(p)
    return draws
