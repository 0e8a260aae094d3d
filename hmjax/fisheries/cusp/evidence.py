"""Whether a stock's recruitment has a cusp, beyond what autocorrelation would give.

The cusp takes the years as independent. Slow swings give a series two modes too, and then AICc
finds a cusp that is not there. So the gain over a linear model is tested against AR(1) errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.errors import checked_seed, whole_number
from hmjax.fisheries.cusp import likelihood
from hmjax.fisheries.cusp.model import Cusp, CuspFit
from hmjax.markov.rows import padded_width
from hmjax.monte_carlo import LEVEL, MonteCarloTest

LEAST_FOLDED = 0.1
"""The share of years that must have two stable states, as Sguotti et al. (2020) ask."""

_TEST_STARTS = 3
_MOST_PHI = 0.97


@dataclass(frozen=True, eq=False)
class CuspEvidence:
    """What `hmjax cusp` reports: the best cusp, and its test against a linear model.

    Attributes:
        fit: The fit with the best of the columns that were tried for β.
        tried: By that column, each fit's `nll`, `aicc` and `status`.
        comparison: The table of `fit.compare()`.
        gain: The most log-likelihood that a cusp gains over a linear model with its controls.
        simulated: (replicate,) gains in series from the linear model, with AR(1) errors.
        phi: The lag-1 autocorrelation of those errors.
    """

    fit: CuspFit
    tried: pd.DataFrame
    comparison: pd.DataFrame
    gain: float
    simulated: Floats
    phi: float

    @property
    def p_value(self) -> float:
        """The p-value of the gain, or NaN if no series was simulated."""
        test = MonteCarloTest.of(self.gain, self.simulated)
        return test.p_value if test.replicates else np.nan

    @property
    def folded(self) -> float:
        """The share of years with two stable states."""
        return float((self.fit.fitted()["discriminant"] < 0).mean())

    @property
    def is_supported(self) -> bool:
        """Whether p ≤ 0.05, AICc selects the cusp, and enough years have two stable states."""
        is_best = self.comparison["aicc"].idxmin() == "cusp"
        return bool(self.p_value <= LEVEL and self.folded >= LEAST_FOLDED and is_best)


def cusp_evidence(
    frame: pd.DataFrame, state: str, splitters: Sequence[str], replicates: int, seed: int
) -> CuspEvidence:
    """α follows `ssb`, and β each of `splitters` in turn. `frame` has a `year`, and no NaN."""
    whole_number("--bootstrap", replicates, 0, 100_000)
    fits = {name: Cusp([state], ["ssb"], [name]).fit(frame, seed=seed) for name in splitters}
    tried = pd.DataFrame(
        [(fit.nll, fit.aicc, fit.status) for fit in fits.values()],
        pd.Index(fits, name="beta"),
        ["nll", "aicc", "status"],
    )
    best = min(fits, key=lambda name: (not fits[name].is_maximum, fits[name].nll))
    standard = (frame - frame.mean()) / frame.std(ddof=0)
    design = np.column_stack([np.ones(len(frame)), standard["ssb"], standard[best]])
    phi, series = _red_noise(
        standard[state].to_numpy(), design, frame["year"].to_numpy(), replicates, seed
    )
    gain, *simulated = _gains(np.vstack([standard[state], series]), standard, splitters, seed)
    return CuspEvidence(
        fits[best], tried, fits[best].compare(seed=seed), gain, np.array(simulated), phi
    )


def _residuals(series: Floats, design: Floats) -> Floats:
    """Those of each (..., year) series, from its least-squares fit on a (year, term) design."""
    return series - series @ np.linalg.pinv(design).T @ design.T


def _red_noise(
    values: Floats, design: Floats, years: Floats, count: int, seed: int
) -> tuple[float, Floats]:
    """The autocorrelation of the linear model's errors, and (series, year) values from that model.

    Residuals have less memory than errors, so φ is that at which simulated ones have as much.
    """
    random, errors = np.random.default_rng(checked_seed(seed)), _residuals(values, design)
    gaps = np.diff(years)

    def memory(series: Floats) -> Floats:
        return (series[..., 1:] * series[..., :-1] * (gaps == 1)).sum(-1) / (series**2).sum(-1)

    def coloured(scores: Floats, phi: float) -> Floats:
        series = scores.copy()
        for k, carried in enumerate(phi**gaps, 1):
            series[:, k] = carried * series[:, k - 1] + np.sqrt(1 - carried**2) * scores[:, k]
        return series

    trials, phis = random.normal(size=(200, len(values))), np.linspace(0, _MOST_PHI, 25)
    left = [_residuals(coloured(trials, phi), design) for phi in phis]
    typical = np.maximum.accumulate([np.median(memory(own)) for own in left])
    phi = float(np.interp(memory(errors), typical, phis))
    scale = errors.std() / np.interp(phi, phis, [np.median(own.std(1)) for own in left])
    return phi, values - errors + scale * coloured(random.normal(size=(count, len(values))), phi)


def _gains(series: Floats, standard: pd.DataFrame, splitters: Sequence[str], seed: int) -> Floats:
    """For each (series, year) row: the most by which a cusp beats its own linear model."""
    count, years = series.shape
    series = (series - series.mean(1, keepdims=True)) / series.std(1, keepdims=True)
    spare = padded_width(years) - years

    def terms(values: Floats) -> Floats:
        padded = np.pad(np.broadcast_to(values, series.shape), ((0, 0), (0, spare)), "edge")
        return np.stack([np.ones(padded.shape), padded], 2)

    gains = []
    for name in splitters:
        ssb, splitter = standard["ssb"].to_numpy(), standard[name].to_numpy()
        rows = {"state": terms(series), "alpha": terms(ssb), "beta": terms(splitter)}
        rows["observed"] = np.pad(np.ones((count, years)), ((0, 0), (0, spare)))
        variance = _residuals(series, np.column_stack([np.ones(years), ssb, splitter])).var(1)
        linear = years / 2 * (np.log(2 * np.pi * variance) + 1)
        gains.append(linear - likelihood.search(rows, _TEST_STARTS, seed).nll)
    return np.fmax.reduce(gains)
