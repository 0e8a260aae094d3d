"""The error in a regime model's fit, by the parametric bootstrap."""

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints, Named
from hmjax.core.results.fit import Fit
from hmjax.errors import checked_level, whole_number
from hmjax.markov.chain import Chain
from hmjax.markov.model import RegimeModel
from hmjax.markov.results.decoding import Decoding
from hmjax.markov.results.simulation import simulated_rows
from hmjax.markov.rows import stacked, take


def bootstrap_intervals(
    model: RegimeModel, fit: Fit, fitted: Decoding, replicates: int, level: float, seed: int
) -> pd.DataFrame:
    """Percentile limits from fits to simulated series, and how many of the fits were usable.

    Many fresh paths of a slow chain miss a regime, and then say nothing of how well it is known. So
    the chain's quantities come from the fresh paths that visit all, and the others from paths drawn
    given the data.
    """
    numbers = range(whole_number("replicates", replicates, 20, 100_000))
    tail = (1 - checked_level(level)) / 2
    likely_paths = fitted.draw_paths(replicates, seed=seed)
    on_likely_paths, _ = simulated_rows(fitted, numbers, seed, paths=likely_paths)
    on_fresh_paths, fresh_paths = simulated_rows(fitted, numbers, seed)

    rows = stacked([on_likely_paths, on_fresh_paths])
    refits = model.reported(model.search(rows, starts=model.bootstrap_starts, seed=seed), rows)
    estimates = np.where(refits.is_maximum[:, None], refits.values, np.nan)
    from_likely, from_fresh = estimates[:replicates], estimates[replicates:]

    for name in model.emission.angles:
        own = estimates[:, fit.elements.slices[name]]
        own -= 2 * np.pi * np.round((own - fit.estimates[name].ravel()) / (2 * np.pi))

    in_regime = np.eye(model.regimes)[fresh_paths]
    occupancy = np.einsum("ntk,t->nk", in_regime, fitted.rows["observed"][0])
    from_fresh[(occupancy < model.min_years).any(1)] = np.nan
    of_chain = model.chain.quantities
    is_of_chain = (
        fit.elements.join({name: name.split(".")[0] in of_chain for name in fit.elements.shapes})
        > 0
    )

    ordered = np.sort(np.where(is_of_chain, from_fresh, from_likely), axis=0)  # NaN goes last
    usable = (~np.isnan(ordered)).sum(0)
    rank = np.maximum(np.floor(tail * (usable + 1)).astype(int), 1)
    lower, upper = np.take_along_axis(ordered, np.stack([rank - 1, usable - rank]), 0)
    columns = {"estimate": fit.values, "lower": lower, "upper": upper, "replicates": usable}
    return pd.DataFrame(columns, fit.elements.labels)


def parameter_draws(model: RegimeModel, fitted: Decoding, count: int, seed: int) -> list[Named]:
    """Working parameters that the data allow, for up to `count` paths drawn given the data.

    Each regime's come from a fit to a series simulated along the path. The transitions come from
    the path's own steps under Jeffreys' prior, so a regime that was never seen to end still can.
    """
    paths = fitted.draw_paths(count, seed=seed)
    rows, _ = simulated_rows(fitted, range(count), seed, paths=paths)
    refits = model.search(rows, starts=model.bootstrap_starts, seed=seed)
    draws: list[Named] = []
    for number in np.flatnonzero(refits.is_maximum).tolist():
        p = take(refits.estimates, number)
        if model.regimes > 1:
            random = np.random.default_rng([seed, number])
            p["transition"] = _drawn_transition(model.chain, paths[number], random)
        draws.append(p)
    return draws


def _drawn_transition(chain: Chain, path: Ints, random: np.random.Generator) -> Floats:
    """(from, to): each row from its Dirichlet posterior, as normalised gamma draws."""
    steps = np.full((chain.regimes, chain.regimes), 0.5)
    np.add.at(steps, (path[:-1], path[1:]), 1)
    weights = random.gamma(steps) * chain.allowed
    return weights / weights.sum(1, keepdims=True)
