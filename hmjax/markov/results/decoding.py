"""What given parameters say of one series: its regimes, shifts and residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hmjax import defaults
from hmjax.core.arrays import Floats, Ints, Named
from hmjax.display import Shown
from hmjax.errors import checked_level, checked_seed, whole_number
from hmjax.markov.likelihood import Decoded, Inside, RegimeLikelihood
from hmjax.markov.rows import Rows, calendar_of, lanes_last, stacked, take, width_of
from hmjax.markov.sequences.calendar import Calendar
from hmjax.markov.simulation import Simulation
from hmjax.markov.smoothing import decode, drawn_paths
from hmjax.markov.states import pooled

_PATHS_FOR_INTERVALS = 2000
_FEWEST_TO_CHECK = 8
_MOST_LAGS = 5
_MOST_FOR_NORMALITY = 5000
"""The test's approximations hold up to here. A longer series is thinned evenly."""


class ResidualChecks(NamedTuple):
    """Tests of the quantile residuals. A small p-value is evidence against the model.

    Each number is NaN if there are under eight residuals.

    Attributes:
        autocorrelation: The correlation between the residuals of consecutive steps.
        autocorrelation_p: The p-value of the Ljung-Box test, over lags up to 5.
        normality_p: The p-value of the Shapiro-Wilk test.
    """

    autocorrelation: float
    autocorrelation_p: float
    normality_p: float


@dataclass(frozen=True, eq=False, repr=False)
class Decoding(Shown):
    """One series' decoded regimes, under parameters that are taken as known.

    A fit's `decoding` is that of its own data, and its `decode` gives one for new data. Regimes
    count from 1 in data frames, and from 0 in arrays.

    Attributes:
        likelihood: The model's likelihood.
        p: The parameters, on the optimiser's scale.
        rows: The data, as the engine takes them.
    """

    likelihood: RegimeLikelihood
    p: Named
    rows: Rows

    def __post_init__(self) -> None:
        vars(self)["rows"] = self.likelihood.with_predictors(self.p, self.rows)

    @cached_property
    def calendar(self) -> Calendar:
        """The steps, and the sequences that they belong to."""
        return calendar_of(self.rows)

    @property
    def years(self) -> Ints:
        """The time of every step, from the first with data to the last."""
        return self.calendar.times.to_numpy()

    @property
    def index(self) -> pd.Index:
        """The index of its data frames, which is the time, under any sequence's name."""
        return self.calendar.index

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each regime's probability given all the data, with a row a step and a column a regime."""
        return by_year(self._decoded.smoothed[0], self.index)

    @property
    def filtered(self) -> pd.DataFrame:
        """As `probabilities`, but given only the data up to and including each step."""
        return by_year(self._decoded.filtered[0], self.index)

    @property
    def path(self) -> pd.Series:
        """The most probable sequence of regimes (Viterbi's) by time step, counted from 1."""
        path = self._decoded.path[0, : len(self.years)] + 1
        return pd.Series(path, self.index, name="regime")

    @property
    def shifts(self) -> list[int]:
        """The time at which each new regime begins along `path`."""
        return self.index[self._shift_steps].tolist()

    def shift_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """An interval for the time of each shift along `path`.

        It comes from the probability that the sojourn in the new regime began at each time step.
        Only the steps between the shifts on either side count.

        Args:
            level: The share of that probability which the interval holds.

        Returns:
            A row for each shift, with its time (such as `year`), the regimes that it leads `from`
            and `to`, the `lower` and `upper` limits, and the `probability` of this very time step.
        """
        tail = (1 - checked_level(level)) / 2
        path, shifts = self._decoded.path[0], self._shift_steps
        years = self.index.get_level_values(-1)
        edges = np.union1d(shifts, [*self.calendar.firsts, len(years)])
        table = []
        for shift, place in zip(shifts, np.searchsorted(edges, shifts), strict=True):
            previous, following = edges[place - 1], edges[place + 1]
            probability = self._beginnings(previous, shift, following)
            places = np.searchsorted(np.cumsum(probability) / probability.sum(), [tail, 1 - tail])
            lower, upper = years[previous + 1 + np.minimum(places, len(probability) - 1)]
            regimes = path[shift - 1] + 1, path[shift] + 1
            table.append([years[shift], *regimes, lower, upper, probability[shift - previous - 1]])
        frame = pd.DataFrame(
            table, columns=[years.name, "from", "to", "lower", "upper", "probability"]
        )
        if self.index.nlevels > 1:
            frame.insert(0, self.index.names[0], self.index.get_level_values(0)[shifts])
        return frame

    def draw_paths(self, draws: int, *, seed: int = defaults.SEED) -> Ints:
        """Draw whole paths of regimes, given the data.

        Args:
            draws: The number of paths, up to a million.
            seed: The seed of the random numbers.

        Returns:
            (draw, step) regimes, counted from 0.
        """
        whole_number("draws", draws, 1, 1_000_000)
        paths = drawn_paths(self.likelihood, self.p, self.rows, draws, checked_seed(seed))
        return paths[:, : len(self.index)]

    def residuals(self) -> pd.DataFrame:
        """Two kinds of residual, with a row for each observation.

        Returns:
            A data frame by time step. `quantile` is the pseudo-residual: the normal score of the
            observation in its one-step-ahead forecast. These are independent and standard normal if
            the model is right. `standardised` is its distance from the centre of its regime along
            `path`, in standard deviations. With several columns or stocks, the first level of the
            index names them. The quantile residuals of counts and of exact zeros are randomised.
        """
        emission, inside, length = self.likelihood.emission, self.inside, len(self.index)
        cases, frames = self.likelihood.states.cases, {}
        before = self.likelihood.chain.regimes if emission.autocorrelated else 1
        for name, whole in emission.predictive(self.p, self.rows).items():
            stride, parts = max(1, whole.steps_at_once // cases), []
            for first in range(0, length, stride):
                steps = slice(first, min(first + stride, length))
                own = whole.part(steps)
                shares = inside.predicted[0, steps].reshape(-1, cases // before, before).mT
                place = np.clip((shares * own.place).sum((1, 2)), 1e-300, 1 - 1e-16)
                distances = np.broadcast_to(own.standardised(own.observed), shares.shape).mT
                on_path = distances.reshape(-1, cases)[range(len(place)), inside.cases[0, steps]]
                parts.append(np.column_stack([special.ndtri(place), on_path]))
            frame = pd.DataFrame(np.vstack(parts), self.index, ["quantile", "standardised"])
            frames[name] = frame[~np.isnan(whole.observed[:length, 0, 0])].dropna(subset="quantile")
        return frames[None] if None in frames else pd.concat(frames, names=["series"])

    def residual_checks(self) -> ResidualChecks:
        """Test whether the quantile residuals are independent and normal."""
        scores = self.residuals()["quantile"]
        # With a place for every step, a lag never spans a gap, nor leads into another series.
        by_series = scores.unstack(0) if scores.index.nlevels > 1 else scores.to_frame()
        return checks_of(by_series.reindex(self.years).to_numpy().T)

    @property
    def inside(self) -> Inside:
        """What the data say of the chain's states."""
        return self._fully[1]

    def simulated(
        self, rows: Rows, paths: Ints | None, randoms: Sequence[np.random.Generator]
    ) -> tuple[Rows, Ints]:
        """A new series like `rows` for each generator, along its own path or one of `paths`.

        Each draws its own effects by group.
        """
        likelihood, formulas = self.likelihood, self.likelihood.formulas
        if not any(one.function.blocks for one in formulas):
            rows = likelihood.with_predictors(self.p, rows)
            return self._simulation(likelihood, self.p, rows, [*randoms]).run(paths)
        each = []
        for k, random in enumerate(randoms):
            p = {
                **self.p,
                **{n: u for one in formulas for n, u in one.redrawn(self.p, random).items()},
            }
            own = self._simulation(likelihood, p, likelihood.with_predictors(p, rows), [random])
            each.append(own.run(None if paths is None else paths[k : k + 1]))
        return stacked([drawn for drawn, _ in each]), np.vstack([path for _, path in each])

    def chain(self, rows: Rows | None = None) -> tuple[Floats, Floats]:
        """The (regime,) initial probabilities, and the (step − 1, from, to) transitions."""
        rows, size = self.rows if rows is None else rows, self.likelihood.chain.regimes
        moves = self.likelihood.moves(take(self.p, (..., None)), lanes_last(rows))
        transitions = np.broadcast_to(
            np.exp(moves.transition)[..., 0], (width_of(rows) - 1, size, size)
        )
        return pooled(np.exp(moves.first), size)[:, 0], transitions

    @property
    def _simulation(self) -> type[Simulation]:
        return Simulation

    def _parts(self) -> list[object]:
        return [self.probabilities.assign(path=self.path)]

    @property
    def _shift_steps(self) -> Ints:
        path = self._decoded.path[0, : len(self.index)]
        return np.setdiff1d(np.flatnonzero(np.diff(path)) + 1, self.calendar.firsts)

    def _beginnings(self, previous: int, shift: int, following: int) -> Floats:
        """For each step between the two others: the probability that `shift` happened then.

        Given the data, a chain with a memory is not Markov in its regimes, so paths are counted.
        """
        regime, at = self._decoded.path[0, shift], shift - previous
        if not self.likelihood.has_memory:
            return _beginnings(self._decoded.steps[0, previous : following - 1], at, regime)
        held = self._drawn[:, previous:following] == regime
        since = at + 1 - held[:, at::-1].argmin(1)
        began = np.where(held[:, at], since, at + held[:, at:].argmax(1))
        counts = np.where(held[:, at], ~held[:, :at].all(1), held[:, at:].any(1))
        return np.bincount(began[counts] - 1, minlength=held.shape[1] - 1) / len(held) + 1e-300

    @cached_property
    def _drawn(self) -> Ints:
        return self.draw_paths(_PATHS_FOR_INTERVALS).astype(np.int8)

    @cached_property
    def _fully(self) -> tuple[Decoded, Inside]:
        return decode(self.likelihood, take(self.p, None), self.rows)

    @cached_property
    def _decoded(self) -> Decoded:
        return self._fully[0]


def checks_of(scores: Floats) -> ResidualChecks:
    """The Ljung-Box and Shapiro-Wilk tests of (series, step) residuals, with NaN in the gaps."""
    from scipy.stats import shapiro  # slow to import, and fitting does not need it

    seen = scores[~np.isnan(scores)]
    size = len(seen)
    if size < _FEWEST_TO_CHECK or not (sum_of_squares := size * seen.var()) > 1e-12:
        return ResidualChecks(np.nan, np.nan, np.nan)

    centred, lags = scores - seen.mean(), range(1, min(_MOST_LAGS, size // 4) + 1)
    products = [centred[:, lag:] * centred[:, :-lag] for lag in lags]
    correlation = np.array([np.nansum(product) for product in products]) / sum_of_squares
    pairs = np.array([max(1, (~np.isnan(product)).sum()) for product in products])
    ljung_box = size * (size + 2.0) * (correlation**2 / pairs).sum()
    return ResidualChecks(
        autocorrelation=float(correlation[0]),
        autocorrelation_p=float(special.chdtrc(len(lags), ljung_box)),
        normality_p=float(shapiro(seen[:: 1 + size // _MOST_FOR_NORMALITY]).pvalue),
    )


def _beginnings(steps: Floats, shift: int, regime: int) -> Floats:
    """The probability that each step begins the sojourn in `regime` at `shift`, or else its next.

    `steps` is (step, from, to), given the data. A brief visit to the regime long before is no part
    of this shift.
    """
    transitions = steps / np.maximum(steps.sum(2, keepdims=True), 1e-300)
    elsewhere = np.arange(steps.shape[1]) != regime
    probability = steps[:, elsewhere, regime].sum(1)

    # An earlier entry counts if the chain then stays until the shift.
    self_transitions = transitions[shift - 1 : 0 : -1, regime, regime]
    probability[: shift - 1] *= np.cumprod(self_transitions)[::-1]

    # A later one counts if it is the first since.
    not_yet_entered = steps[shift - 1].sum(0) * elsewhere
    for step in range(shift, len(steps)):
        arriving = not_yet_entered @ transitions[step]
        probability[step], not_yet_entered = arriving[regime], arriving * elsewhere
    return probability


def regime_index(regimes: int) -> pd.Index:
    """The regimes as data frames number them, from 1."""
    return pd.RangeIndex(1, regimes + 1, name="regime")


def by_year(probabilities: Floats, years: Ints | pd.Index) -> pd.DataFrame:
    """(step, regime) probabilities as a data frame, without any padding."""
    index = years if isinstance(years, pd.Index) else pd.Index(years, name="year")
    return pd.DataFrame(probabilities[: len(years)], index, regime_index(probabilities.shape[1]))
