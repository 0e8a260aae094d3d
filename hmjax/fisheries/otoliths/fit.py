"""Fits of otolith increments: the yearly index, and what it goes with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr

from hmjax.core.arrays import Named
from hmjax.core.results.fit import Fit
from hmjax.display import Shown
from hmjax.errors import InputError, whole_number
from hmjax.fisheries.otoliths import flexible, likelihood

MODELS = likelihood.MODELS | flexible.MODELS
MIN_FISH = 5

_FEWEST_YEARS = 5
_SLOW = 0.7


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OtolithFit(Fit):
    """The result of `Otoliths.fit`: a `Fit`, with the yearly index of growth.

    Its `estimates` are these. A parameter that the model lacks is 0, with an error of 0.

    - `k`: the growth rate K per year, with no effect of fish or year.
    - `w_inf`: the asymptotic width, likewise, in the increments' unit.
    - `sigma_inc`: the standard deviation of an increment's error, in the same unit.
    - `sigma_k` and `sigma_w`: the standard deviations of the fish's effects on log K and log w∞.
    - `beta_k` and `beta_w`: the changes in log K and log w∞ for one unit of the index.
    - `index`: the (year,) effects of the year. The property `index` has them with their years.

    A flexible model has NaN for `k` and `w_inf`. Its `sigma_w` and `beta_w` are the standard
    deviations of the fish's and the years' effects on the log increment. Its `sigma_inc` is that of
    a log increment at the geometric mean age, and changes as age to the power `widening`.

    Attributes:
        model: The model's name.
        increments: The data that were fitted, with a row for each fish and year.
        working: The same fit on the optimiser's scale, with the random effects.
        grid: The data as the engine took them, in (fish, year) arrays.
    """

    model: str
    increments: pd.DataFrame
    working: Fit
    grid: Named

    @property
    def n_observations(self) -> int:
        """The number of increments."""
        return len(self.increments)

    @property
    def is_flexible(self) -> bool:
        """Whether a spline in age takes the place of von Bertalanffy's curve."""
        return self.model in flexible.MODELS

    @property
    def has_index(self) -> bool:
        """Whether the model has an effect of the year, and the fit is a proper maximum."""
        return any(MODELS[self.model][2:]) and self.status.is_maximum

    @cached_property
    def index(self) -> pd.DataFrame:
        """The index of growth, as a data frame by year.

        `value` is in standard deviations of the year effect, and is higher for faster growth. A
        year with few fish is drawn toward 0. `se` is its standard error, and `fish` the number of
        fish measured in that year. `prewhitened` is the residual of an AR(1) fitted to the index.
        Unless `has_index` is true, asking for it raises an `InputError`.
        """
        if not self.has_index:
            raise InputError(f"The model {self.model!r} ({self.status}) gives no index.")
        depth = self.increments.groupby("year").size()
        columns = {"value": self.estimates["index"], "se": self.se["index"]}
        index = pd.DataFrame(
            {name: own[: len(depth)] for name, own in columns.items()}, depth.index
        )
        return index.assign(fish=depth, prewhitened=prewhitened(index["value"]))

    def fitted(self) -> pd.DataFrame:
        """The data, with two more columns.

        Returns:
            `increments`, with the `fitted` increment at the mode of the random effects, and the
            `standardised` residual in standard deviations of the error.
        """
        kind = flexible if self.is_flexible else likelihood
        fitted, residuals = (
            own[self.grid["seen"] > 0] for own in kind.fitted(self.working.estimates, self.grid)
        )
        return self.increments.assign(fitted=fitted, standardised=residuals)

    def correlation(
        self, climate: pd.Series, *, lag: int = 0, min_fish: int = MIN_FISH
    ) -> pd.DataFrame:
        """Correlate the index with a yearly series, such as a temperature.

        Args:
            climate: The series, indexed by whole years.
            lag: The index of year t is paired with the climate of year t − `lag`.
            min_fish: Only years with at least this many fish count.

        Returns:
            The row `index` for the two series as they are, and `prewhitened` for the residuals of
            an AR(1) fitted to each. The columns are Pearson's `correlation`, the `years` in common,
            `effective_years` and a two-sided `p_value`. That allows for autocorrelation by taking
            years × (1 − ab)/(1 + ab) as the sample size, where a and b are the two lag-1
            correlations, if ab is positive.

        Raises:
            InputError: If the two share under five years, or one is constant in them.
        """
        if not (
            isinstance(climate, pd.Series)
            and climate.index.dtype.kind in "iu"
            and climate.index.is_unique
        ):
            raise InputError("climate must be a pandas Series with one value for each whole year.")
        later = climate.astype(float).set_axis(climate.index + whole_number("lag", lag, -100, 100))
        index = self.index[self.index["fish"] >= whole_number("min_fish", min_fish, 1, 10**6)]
        pairs = {
            "index": (index["value"], later),
            "prewhitened": (index["prewhitened"], prewhitened(later)),
        }
        return pd.DataFrame([_correlation(*pair) for pair in pairs.values()], list(pairs))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters without the index, with their errors and Wald limits at this `level`."""
        return super().table(level)[: self.elements.slices["index"].start]

    def _parts(self) -> list[object]:
        return [f"Model {self.model}: nll {self.nll:.4f}", self.message, self.table()]


def _lag_one(series: pd.Series) -> tuple[pd.Series, pd.Series, float]:
    """The series less its mean, the same for the year before, and their correlation."""
    centred = series - series.mean()
    before = centred.reindex(series.index - 1).set_axis(series.index)
    squares = (centred**2).sum()
    return centred, before, float((centred * before).sum() / squares) if squares else 0.0


def prewhitened(series: pd.Series) -> pd.Series:
    """The residuals of a Yule-Walker AR(1). NaN where the year before has no value."""
    centred, before, phi = _lag_one(series)
    return centred - phi * before


def _correlation(a: pd.Series, b: pd.Series) -> dict[str, float]:
    """A row of `OtolithFit.correlation`, from two series by year."""
    both = pd.concat({"a": a, "b": b}, axis=1).dropna()
    if len(both) < _FEWEST_YEARS or not (both.std() > 0).all():
        raise InputError(
            f"The index and the climate series share {len(both)} years with enough fish. A "
            f"correlation needs {_FEWEST_YEARS}, in which both vary."
        )
    r, memory = both["a"].corr(both["b"]), max(0, _lag_one(both["a"])[2] * _lag_one(both["b"])[2])
    effective = max(3.0, len(both) * (1 - memory) / (1 + memory))
    t = abs(r) * np.sqrt((effective - 2) / max(1 - r * r, 1e-300))
    p_value = 2 * stdtr(effective - 2, -t)
    return {"correlation": r, "years": len(both), "effective_years": effective, "p_value": p_value}


@dataclass(frozen=True, eq=False, repr=False)
class OtolithComparison(Shown):
    """The result of `Otoliths.compare`: several models' fits, and the choice among them.

    Take the index from `indexed`. Printing it gives the table, the selection and any warnings.

    Attributes:
        fits: The fits, by the model's name.
    """

    fits: dict[str, OtolithFit]

    @property
    def _ranked(self) -> list[OtolithFit]:
        usable = (fit for fit in self.fits.values() if fit.status.is_maximum)
        return sorted(usable, key=lambda fit: fit.aicc)

    @property
    def best(self) -> OtolithFit | None:
        """The proper maximum with the least AICc, or None if no fit is a proper maximum."""
        return next(iter(self._ranked), None)

    @property
    def indexed(self) -> OtolithFit | None:
        """The best of the fits that have an index, or None if none has."""
        return next((fit for fit in self._ranked if fit.has_index), None)

    @property
    def on_age(self) -> str:
        """A sentence on whether von Bertalanffy's curve or the spline fits the ages better.

        It is empty unless both kinds have a proper maximum.
        """
        best = {fit.is_flexible: fit for fit in reversed(self._ranked)}
        if len(best) < 2:
            return ""
        gap = best[False].aicc - best[True].aicc
        kinds = (
            ["Von Bertalanffy's curve", "a flexible one"]
            if gap <= 0
            else ["A flexible curve", "von Bertalanffy's"]
        )
        return f"{kinds[0]} fits the ages better than {kinds[1]}, by {abs(gap):.1f} in AICc."

    @property
    def verdict(self) -> str:
        """A sentence on which model AICc selects, and whether growth differs between years."""
        best, plain = self.best, [fit for fit in self._ranked if not fit.has_index]
        if best is None:
            return "No fit is a proper maximum, so none is selected."
        if not best.has_index:
            return f"No good evidence that growth differs by year: AICc selects {best.model!r}."
        if not plain:
            return f"AICc selects {best.model!r}. No model without year effects was compared."
        return (
            f"Growth differs from year to year: AICc selects {best.model!r}, which is "
            f"{plain[0].aicc - best.aicc:.1f} under the best model without year effects."
        )

    @property
    def warnings(self) -> list[str]:
        """Sentences on failed fits, local optima, and reasons to doubt the index."""
        notes = []
        for name, fit in self.fits.items():
            if not fit.status.has_estimates:
                notes.append(f"The fit of {name!r} is {fit.message}")
            for other in self._ranked:
                nested = np.all(np.array(MODELS[other.model]) <= MODELS[name])
                nested &= other.is_flexible == fit.is_flexible
                if nested and fit.status.is_maximum and other.nll < fit.nll - 1e-2:
                    notes.append(
                        f"The fit of {name!r} is a local optimum: {other.model!r} is a special "
                        "case of it, and does better. Try more starts."
                    )
        if self.indexed and self.indexed is not self.best:
            notes.append(f"The index is from {self.indexed.model!r}, and may be noise.")
        if self.indexed and (memory := _lag_one(self.indexed.index["value"])[2]) > _SLOW:
            notes.append(
                f"The index changes slowly (lag-1 correlation {memory:.2f}). Fish grow older as "
                "the years pass, so with few cohorts a trend is hard to tell from the effect of "
                "age. Check the residuals by age, or use the prewhitened index."
            )
        return notes

    def table(self) -> pd.DataFrame:
        """A row for each model, with `n_parameters`, `nll`, `aicc` and `status`."""
        names = ["n_parameters", "nll", "aicc", "status"]
        rows = [[getattr(fit, name) for name in names] for fit in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(self.fits, name="model"), names)

    def _parts(self) -> list[object]:
        return [self.table(), self.verdict, *filter(None, [self.on_age]), *self.warnings]
