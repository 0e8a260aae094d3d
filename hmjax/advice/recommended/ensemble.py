"""All the stock-recruit relations that the data allow, and draws from them.

log recruits = the level of the year's regime + a curve of SSB + AR(1) errors

The regimes follow one another, or two of them recur. Given a curve's shape, φ and the years of the
shifts, this is a linear regression, so the posterior is exact on a grid of those, with no search
and no sampler. Curves are weighted by their AICc.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from hmjax.advice.recommended.shapes import Shapes, shapes_of
from hmjax.changepoint.regression import AR1Regression
from hmjax.changepoint.series import LASTING_YEARS, YearlySeries
from hmjax.changepoint.shifts import Shift
from hmjax.core.arrays import Floats, Ints, Numbers
from hmjax.core.results.criteria import aicc
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.yearly import PRODUCTIVITY

TAILS = (0.05, 0.95)
"""Of the 90% limits."""
PHIS = np.linspace(-0.76, 0.96, 44)

_MOST_YEARS_TRIED = {1: 15, 2: 5}
"""For each shift, by how many there are."""


class Pairs(NamedTuple):
    """SSB and the recruits that it produced, as (year,) arrays of the years that have both."""

    years: Ints
    ssb: Floats
    recruits: Floats

    def series(
        self, curves: Floats, shifts: Sequence[int] = (), recurs: bool = False
    ) -> YearlySeries:
        """Log recruits as a regression on `curves`, with a level for each of `regimes_of`."""
        regimes = regimes_of(shifts, recurs)
        spell = np.searchsorted(np.asarray(shifts, int), self.years, side="right")
        design = np.eye(regimes[-1] + 1)[regimes[spell]]
        return YearlySeries(self.years, np.log(self.recruits), curves, design, PRODUCTIVITY)


def regimes_of(shifts: Sequence[int], recurs: bool) -> Ints:
    """Of each spell between shifts: its own, or with `recurs` one of two. The present is last."""
    spells = np.arange(len(shifts) + 1)
    return (spells - len(shifts) + 1) % 2 if recurs else spells


class Draws(NamedTuple):
    """Arrays with a row for each draw."""

    shape: Ints
    """Its place among the ensemble's `shapes`."""
    levels: Floats
    """(draw, regime): log recruits at the median SSB. The present regime is the last."""
    spells: Numbers
    """(draw, regime): the years that each has lasted, on average."""
    sd: Floats
    """Of the errors themselves, and not of their innovations."""
    phi: Floats
    last_residual: Floats


def log_prior_of_phi(phis: Floats) -> Floats:
    """The log prior of φ. It falls toward ±1, where a series has no level and so no long term."""
    return 0.5 * np.log1p(-(phis**2))


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The posterior over the shifts' years, φ and the curves' shapes. `ensemble_of` builds one."""

    pairs: Pairs
    shapes: Shapes
    phis: Floats
    timings: Sequence[tuple[int, ...]]
    """Each set of years in which the shifts may have come."""
    chances: Floats
    """(timing, φ, shape): the posterior."""
    log_likelihood: Floats
    """(shape,): the highest over the timings and φ."""
    of_straight: float
    """The same for recruits in proportion to SSB."""
    of_constant: float
    """And for recruits that do not depend on it."""
    recurs: bool = False
    """Whether the shifts are to and fro between two regimes."""

    @property
    def median_ssb(self) -> float:
        return float(np.median(self.pairs.ssb))

    def gains(self) -> tuple[float, float]:
        """The best shape's log likelihood, less `of_straight` and less `of_constant`."""
        best = float(self.log_likelihood.max())
        return best - self.of_straight, best - self.of_constant

    def _spells(self, shifts: Sequence[int]) -> Floats:
        regimes, years = regimes_of(shifts, self.recurs), self.pairs.years
        return np.bincount(regimes, np.diff([years[0], *shifts, years[-1] + 1])) / np.bincount(
            regimes
        )

    def weights(self) -> pd.DataFrame:
        """By curve: its `aicc`, and the `weight` that follows."""
        shapes, shifts = self.shapes, self.timings[0]
        others = len(shifts) + len(self._spells(shifts)) + 1 + (len(self.phis) > 1)
        scores = [
            aicc(
                -self.log_likelihood[shapes.curve == k].max(),
                len(CURVES[name].parameters) + others,
                len(self.pairs.years),
            )
            for k, name in enumerate(shapes.curves)
        ]
        weights = np.bincount(shapes.curve, self.chances.sum((0, 1)))
        index = pd.Index(shapes.curves, name="curve")
        return pd.DataFrame({"aicc": np.array(scores, float), "weight": weights}, index)

    def draw(self, random: np.random.Generator, count: int) -> Draws:
        """Independent draws from the posterior."""
        cells = random.choice(self.chances.size, count, p=self.chances.ravel())
        timing, phi, shape = np.unravel_index(cells, self.chances.shape)
        regimes, years = len(self._spells(self.timings[0])), self.pairs.years
        chi_squares = random.chisquare(len(years) - regimes, count)
        scores = random.standard_normal((count, regimes))

        curves = self.shapes.log_relative(self.pairs.ssb / self.median_ssb)
        levels, sd = np.empty((count, regimes)), np.empty(count)
        for k in np.unique(timing):
            own = timing == k
            series = self.pairs.series(curves, self.timings[k], self.recurs)
            regression = AR1Regression(series, self.phis, 0 * self.phis)
            sd[own] = np.sqrt(regression.squares[phi[own], shape[own]] / chi_squares[own])
            fitted = regression.own_coefficients[phi[own], :, shape[own]]
            errors = regression.coefficient_errors(phi[own], scores[own])
            levels[own] = fitted + sd[own, None] * errors
        spells = np.array([*map(self._spells, self.timings)])
        last_residual = np.log(self.pairs.recruits[-1]) - curves[shape, -1] - levels[:, -1]
        return Draws(shape, levels, spells[timing], sd, self.phis[phi], last_residual)

    def bootstrap(self, random: np.random.Generator, count: int, shifts: Sequence[int]) -> Draws:
        """As EqSim draws: the least-squares curve of the years resampled, each regime's apart.

        That takes years as independent, so it understates the error where they are not.
        """
        curves = self.shapes.log_relative(self.pairs.ssb / self.median_ssb)
        series = self.pairs.series(curves, shifts, self.recurs)
        deviations, in_regime = series.values - curves, series.design
        sizes = in_regime.sum(0).astype(int)
        times_drawn = np.hstack([random.multinomial(n, np.full(n, 1 / n), count) for n in sizes])
        means = np.stack([(times_drawn * own) @ deviations.T for own in in_regime.T], -1) / sizes
        squares = times_drawn @ deviations.T**2 - means**2 @ sizes
        shape, each = squares.argmin(1), np.arange(count)

        levels, sd = means[each, shape], np.sqrt(np.abs(squares[each, shape]) / len(series))
        residuals = deviations[shape] - levels @ in_regime.T
        phi = np.full(count, self.phis[0])
        if len(self.phis) > 1:
            phi = np.array([np.corrcoef(own[:-1], own[1:])[0, 1] for own in residuals])
        spells = self._spells(shifts)
        return Draws(shape, levels, np.tile(spells, (count, 1)), sd, phi, residuals[:, -1])

    def log_recruits(self, draws: Draws, ssb: Floats, regime: int = -1) -> Floats:
        """(draw, SSB): each one's curve."""
        curves = self.shapes.log_relative(ssb / self.median_ssb)
        return curves[draws.shape] + draws.levels[:, regime, None]


def ensemble_of(
    pairs: Pairs,
    curves: tuple[str, ...],
    shifts: Sequence[Shift] = (),
    phi: float | None = None,
    shapes_a_curve: int = 72,
    recurs: bool = False,
) -> Ensemble:
    """Fit every shape of the `curves`, at each φ and each timing of the shifts.

    `phi` fixes the errors' autocorrelation.
    """
    relative_ssb = pairs.ssb / np.median(pairs.ssb)
    shapes = shapes_of(curves, relative_ssb, shapes_a_curve)
    extremes = [np.log(relative_ssb), 0 * relative_ssb]
    every_curve = np.vstack([shapes.log_relative(relative_ssb), *extremes])
    phis = PHIS if phi is None else np.array([phi])
    timings = [tuple(one.year for one in shifts)] if recurs else _timings(pairs.years, shifts)

    evidence, likelihood = [], []
    for timing in timings:
        series = pairs.series(every_curve, timing, recurs)
        regression = AR1Regression(series, phis, log_prior_of_phi(phis))
        evidence.append(regression.log_evidence[:, : -len(extremes)])
        likelihood.append(regression.log_likelihood.max(0))
    *of_shapes, of_straight, of_constant = np.max(likelihood, axis=0)
    best = np.array(of_shapes)
    probabilities = weighted_by_fit(shapes, np.array(evidence), best)
    fits = best, of_straight, of_constant
    return Ensemble(pairs, shapes, phis, timings, probabilities, *fits, recurs)


def weighted_by_fit(shapes: Shapes, log_evidence: Floats, log_likelihood: Floats) -> Floats:
    """(..., shape) probabilities: each curve's posterior, times its Akaike weight."""
    probabilities, scores = np.empty(log_evidence.shape), np.empty(len(shapes.curves))
    for k, name in enumerate(shapes.curves):
        own = shapes.curve == k
        probabilities[..., own] = softmax(log_evidence[..., own] + shapes.log_prior[own])
        scores[k] = log_likelihood[own].max() - len(CURVES[name].parameters)
    return probabilities * softmax(scores)[shapes.curve]


def _timings(years: Ints, shifts: Sequence[Shift]) -> list[tuple[int, ...]]:
    """The sets of shift years to try. They span each shift's interval, and hold its best year."""
    tried = []
    for shift in shifts:
        allowed = years[(years >= shift.year_lower) & (years <= shift.year_upper)]
        allowed = np.union1d(allowed, [shift.year])
        stride = -(-len(allowed) // _MOST_YEARS_TRIED[len(shifts)])
        likeliest = int(np.searchsorted(allowed, shift.year))
        tried.append(allowed[likeliest % stride :: stride].tolist())

    def each_lasts(timing: tuple[int, ...]) -> bool:
        sizes = np.diff([0, *np.searchsorted(years, timing), len(years)])
        return bool(sizes.all() and (sizes[1:-1] >= LASTING_YEARS).all())

    return list(filter(each_lasts, product(*tried))) or [tuple(shift.year for shift in shifts)]
