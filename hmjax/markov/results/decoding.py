"""What given parameters say of one series: its regimes, shifts and residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hmjax.core.arrays import Floats, Ints, Named
from hmjax.display import Shown
from hmjax.errors import checked_level, checked_seed, whole_number
from hmjax.markov import recursions
from hmjax.markov.likelihood import Decoded, RegimeLikelihood, decode
from hmjax.markov.rows import Rows, lanes_last, take


class ResidualChecks(NamedTuple):
    """Of the quantile residuals. A p-value is NaN with too few of them."""

    autocorrelation: float
    """Between consecutive years."""
    autocorrelation_p: float
    """Ljung-Box, over lags up to 5."""
    normality_p: float
    """Shapiro-Wilk."""


@dataclass(frozen=True, eq=False, repr=False)
class Decoding(Shown):
    """Everything here takes the parameters as known. Regimes count from 1 in data frames."""

    likelihood: RegimeLikelihood
    p: Named
    """On the optimiser's scale."""
    rows: Rows

    @property
    def years(self) -> Ints:
        """Every year from the first with data to the last."""
        return self.rows["first_year"][0] + np.arange(self.rows["length"][0])

    @property
    def probabilities(self) -> pd.DataFrame:
        """Of each regime in each year, given all the data."""
        return by_year(self._decoded.smoothed[0], self.years)

    @property
    def filtered(self) -> pd.DataFrame:
        """Of each regime in each year, given the data up to that year."""
        return by_year(self._decoded.filtered[0], self.years)

    @property
    def path(self) -> pd.Series:
        """The most probable sequence of regimes."""
        path = self._decoded.path[0, : len(self.years)] + 1
        return pd.Series(path, pd.Index(self.years, name="year"), name="regime")

    @property
    def shifts(self) -> list[int]:
        """The first year of each new regime along `path`."""
        return self.years[1:][np.diff(self.path) != 0].tolist()

    def shift_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """For each shift, the years that hold `level` of the chance that its new spell began then.

        Only years between the shifts on either side count. `probability` is that of this very year.
        """
        tail, path, years = (1 - checked_level(level)) / 2, self._decoded.path[0], self.years
        edges = [0, *(np.array(self.shifts, int) - years[0]), len(years)]
        table = []
        for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
            chance = _beginnings(self._decoded.steps[0, before : after - 1], at - before, path[at])
            limits = np.searchsorted(np.cumsum(chance) / chance.sum(), [tail, 1 - tail])
            lower, upper = years[before + 1 + np.minimum(limits, len(chance) - 1)]
            table.append(
                [years[at], path[at - 1] + 1, path[at] + 1, lower, upper, chance[at - before - 1]]
            )
        return pd.DataFrame(table, columns=["year", "from", "to", "lower", "upper", "probability"])

    def draw_paths(self, draws: int, *, seed: int = 0) -> Ints:
        """(draw, year) paths given the data, with regimes counted from 0."""
        whole_number("draws", draws, 1, 1_000_000)
        if self.likelihood.chain.regimes == 1:
            return np.zeros((draws, len(self.years)), np.int64)
        inputs = self.likelihood.inputs(self._lane, lanes_last(self.rows))
        initial, transition, emission = (part[..., 0] for part in inputs)
        paths = recursions.draw_paths(initial, transition, emission, draws, seed=checked_seed(seed))
        return np.asarray(paths)[:, : len(self.years)]

    def residuals(self) -> pd.DataFrame:
        """A row for each observation.

        `quantile` is the normal score of its place in the forecast from the years before: these
        are independent and standard normal if the model is right. `standardised` is its distance
        from the centre of its regime along `path`, in standard deviations.
        """
        initial, transitions = self.chain()
        filtered, path = self._decoded.filtered[0], self._decoded.path[0]
        weights = np.concatenate([np.diag(initial)[None], filtered[:-1, :, None] * transitions])
        every, frames = np.arange(len(path)), {}
        for name, predictive in self.likelihood.emission.predictive(self.p, self.rows).items():
            seen = predictive.observed
            place = np.clip((weights * predictive.place).sum((1, 2)), 1e-300, 1 - 1e-16)
            scores = np.broadcast_to(predictive.standardised(seen), weights.shape)
            columns = {
                "quantile": special.ndtri(place),
                "standardised": scores[every, np.roll(path, 1), path],
            }
            frame = pd.DataFrame(columns, pd.Index(self.years[0] + every, name="year"))
            frames[name] = frame[~np.isnan(seen.ravel())]
        return frames[None] if None in frames else pd.concat(frames, names=["series"])

    def residual_checks(self) -> ResidualChecks:
        from scipy.stats import shapiro  # slow to import

        scores = self.residuals()["quantile"]
        scores = scores - scores.mean()
        size, total = len(scores), (scores**2).sum()
        if size < 8 or not total > 1e-12:
            return ResidualChecks(np.nan, np.nan, np.nan)
        grid = (scores.unstack(0) if scores.index.nlevels > 1 else scores).reindex(self.years)
        products = [grid * grid.shift(lag) for lag in range(1, min(5, size // 4) + 1)]
        correlation = np.array([np.nansum(product) for product in products]) / total
        pairs = np.array([max(1, product.notna().to_numpy().sum()) for product in products])
        statistic = size * (size + 2) * (correlation**2 / pairs).sum()
        tail = special.chdtrc(len(pairs), statistic)
        return ResidualChecks(float(correlation[0]), float(tail), float(shapiro(scores).pvalue))

    def chain(self, rows: Rows | None = None) -> tuple[Floats, Floats]:
        """The initial distribution, and a transition matrix for each step of the rows."""
        rows, chain = self.rows if rows is None else rows, self.likelihood.chain
        shape = (rows["observed"].shape[1] - 1, chain.regimes, chain.regimes)
        if chain.regimes == 1:
            return np.ones(1), np.ones(shape)
        transitions = chain.transitions(self._lane, lanes_last(rows), np)[..., 0]
        return np.asarray(chain.first_year(self.p)), np.broadcast_to(transitions, shape)

    def _parts(self) -> list[object]:
        return [self.probabilities.assign(path=self.path)]

    @property
    def _lane(self) -> Rows:
        return take(self.p, (..., None))

    @cached_property
    def _decoded(self) -> Decoded:
        return decode(self.likelihood, take(self.p, None), self.rows)


def _beginnings(steps: Floats, at: int, regime: int) -> Floats:
    """The chance that each step begins the regime's spell that holds year `at`, or else its next.

    A brief visit to the regime long before is no part of this shift.
    """
    moves = steps / np.maximum(steps.sum(2, keepdims=True), 1e-300)
    others = np.arange(steps.shape[1]) != regime
    chance = steps[:, others, regime].sum(1)
    chance[: at - 1] *= np.cumprod(moves[at - 1 : 0 : -1, regime, regime])[::-1]
    waiting = steps[at - 1].sum(0) * others
    for step in range(at, len(steps)):
        waiting = waiting @ moves[step]
        chance[step], waiting = waiting[regime], waiting * others
    return chance


def by_year(probabilities: Floats, years: Ints) -> pd.DataFrame:
    regimes = pd.RangeIndex(1, probabilities.shape[1] + 1, name="regime")
    return pd.DataFrame(probabilities[: len(years)], pd.Index(years, name="year"), regimes)
