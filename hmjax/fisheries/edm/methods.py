"""Empirical dynamic modelling, as Sguotti et al. (2020) use it.

A series is evenly spaced, with NaN for a gap. Each forecast leaves out its own time, and any within
`exclusion` steps of it. Series that pandas indexes by time are joined by it.
`size` is the embedding's dimension, E.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import InputError, checked_seed, whole_number
from hmjax.fisheries.edm import neighbours
from hmjax.fisheries.edm.neighbours import correlation, delays, lagged, simplex_forecast

THETAS = (0, 0.01, 0.1, 0.3, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8)

_LONGEST = 5000
_LARGEST_SIZE = 8


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Shown):
    skill: pd.DataFrame
    """`rho` and `rmse` of each setting tried, over the times that all of them forecast."""
    best: Any
    """The setting with the highest `rho`."""
    forecasts: pd.DataFrame
    """By time, with that setting: `observed` and `predicted`."""

    def _parts(self) -> list[object]:
        return [f"The best {self.skill.index.name} is {self.best}.", self.skill]


@dataclass(frozen=True, eq=False, repr=False)
class Nonlinearity(Shown):
    size: int
    smap: Projection
    gain: float
    """In rho, from θ = 0 to the best θ."""
    surrogates: Floats
    """The same for each surrogate."""

    @property
    def p_value(self) -> float:
        return float((1 + (self.surrogates >= self.gain).sum()) / (1 + len(self.surrogates)))

    def _parts(self) -> list[object]:
        return [f"θ {self.smap.best} gains {self.gain:.3f} in rho, p = {self.p_value:.3g}."]


def simplex(
    series: ArrayLike,
    predictors: pd.DataFrame | None = None,
    *,
    size: int | Iterable[int] | None = None,
    step: int = 1,
    ahead: int = 1,
    exclusion: int = 0,
) -> Projection:
    """Forecast `series` from `ahead` steps before, with the best `size`, by default of 1 to 8.

    With `predictors`, a point is `size` delays of each of their columns, in standard deviations.
    Include the series if it should be among them. `ahead` can then be 0.
    """
    target = _checked(series)
    own = _coordinates(target, _at_times_of(series, predictors), ahead)
    sizes, found = _sizes(size, target, len(own)), []
    for one in sizes:
        points = np.hstack(
            [delays(column, one, whole_number("step", step, 1, 100)) for column in own]
        )
        found.append(
            simplex_forecast(_apart(points, target, exclusion), target, points.shape[1] + 1)
        )
    return _projection(series, target, np.array(found), pd.Index(sizes, name="size"))


def smap(
    series: ArrayLike,
    predictors: pd.DataFrame | None = None,
    *,
    size: int,
    thetas: Iterable[float] = THETAS,
    step: int = 1,
    ahead: int = 1,
    exclusion: int = 0,
) -> Projection:
    """As `simplex`, by regressions that θ makes local. θ = 0 is one linear model."""
    target, tried = _checked(series), np.array([*thetas], float)
    if not (len(tried) and ((tried >= 0) & (tried <= 100)).all()):
        raise InputError("thetas must be numbers from 0 to 100.")
    given = whole_number("size", size, 1, 50), whole_number("step", step, 1, 100)
    points = np.hstack(
        [
            delays(own, *given)
            for own in _coordinates(target, _at_times_of(series, predictors), ahead)
        ]
    )
    found = neighbours.smap_forecast(points, _apart(points, target, exclusion), target, tried)
    return _projection(series, target, found, pd.Index(tried, name="theta"))


def nonlinearity(
    series: ArrayLike,
    *,
    size: int | None = None,
    surrogates: int = defaults.SURROGATES,
    seed: int = defaults.SEED,
) -> Nonlinearity:
    """Does the S-map gain more from θ than it does on series with the same spectrum?

    Those have random phases. Each chooses its own size, as the series does.
    """
    values, random = _checked(series), np.random.default_rng(checked_seed(seed))
    if np.isnan(values).any():
        raise InputError("Surrogates need a series with no gaps.")

    def tested(own: Any) -> tuple[int, Projection, float]:
        chosen = int(simplex(own, size=size).best)
        found = smap(own, size=chosen)
        return chosen, found, float(found.skill["rho"].max() - found.skill["rho"].iloc[0])

    count = whole_number("surrogates", surrogates, 19, 100_000)
    gains = [tested(phase_randomised(values, random))[2] for _ in range(count)]
    return Nonlinearity(*tested(series), np.array(gains))


def phase_randomised(values: Floats, random: np.random.Generator) -> Floats:
    spectrum = np.fft.rfft(values)
    turns = np.exp(2j * np.pi * random.random(len(spectrum)))
    turns[0] = 1
    if len(values) % 2 == 0:
        turns[-1] = np.sign(turns[-1].real)
    return np.fft.irfft(spectrum * turns, len(values))


def cross_map(
    cause: ArrayLike,
    effect: ArrayLike,
    *,
    size: int | None = None,
    libraries: Iterable[int] | None = None,
    samples: int = 100,
    step: int = 1,
    lag: int = 0,
    exclusion: int = 0,
    seed: int = defaults.SEED,
) -> pd.DataFrame:
    """How well the `cause`, `lag` steps before, is read from the delays of the `effect`.

    By library size: the mean `rho` of random libraries, and the limits that hold 90% of them. If
    the one drives the other, rho rises with the library. By default `size` is the effect's best.
    """
    lag = whole_number("lag", lag, -100, 100)
    source, target = _checked(effect), lagged(_checked(_at_times_of(effect, cause)), lag)
    if len(source) != len(target):
        raise InputError(f"cause has {len(target)} values, and effect {len(source)}.")
    size = int(simplex(source, size=size, step=step, exclusion=exclusion).best)
    points, random = delays(source, size, step), np.random.default_rng(checked_seed(seed))
    usable, apart = (
        np.flatnonzero(~np.isnan(points.sum(1) + target)),
        _apart(points, target, exclusion),
    )
    if len(usable) < size + 3:
        raise InputError(f"The series share only {len(usable)} usable times.")
    usual = np.unique(np.geomspace(size + 2, len(usable), 8).round().astype(int))
    rows = {}
    for count in usual if libraries is None else libraries:
        whole_number("A library's size", count, size + 2, len(usable))
        draws = 1 if count == len(usable) else whole_number("samples", samples, 1, 100_000)
        chosen = (np.sort(random.choice(usable, count, replace=False)) for _ in range(draws))
        rho = [
            correlation(simplex_forecast(apart[:, k], target[k], size + 1), target) for k in chosen
        ]
        rows[count] = [np.mean(rho), *np.quantile(rho, [0.05, 0.95])]
    return pd.DataFrame(rows, ["rho", "lower", "upper"]).T.rename_axis("library")


def _has_times(data: Any) -> bool:
    """Whether it is of pandas, with an index that does more than count its rows from 0."""
    is_pandas = isinstance(data, pd.Series | pd.DataFrame)
    return is_pandas and (
        data.index.name is not None or not data.index.equals(pd.RangeIndex(len(data)))
    )


def _at_times_of(series: Any, other: Any) -> Any:
    """`other` with a row for each time of `series`, if both have times. A column may hold years."""
    if not _has_times(series):
        return other
    if (
        isinstance(other, pd.DataFrame)
        and "year" in other
        and series.index.isin(other["year"]).any()
    ):
        other = other.set_index("year")
    if not _has_times(other):
        return other
    if not (other.index.is_unique and series.index.isin(other.index).any()):
        raise InputError(
            "The series are joined by their index, so they must share times, and have each once. "
            "To join them by position, give arrays."
        )
    return other.reindex(series.index)


def _checked(series: ArrayLike) -> Floats:
    try:
        values = np.asarray(series, float)
    except (TypeError, ValueError):
        raise InputError("A series must hold numbers, with NaN for a gap.") from None
    known = values[~np.isnan(values)]
    if values.ndim != 1 or len(known) < 8 or len(values) > _LONGEST or np.isinf(known).any():
        raise InputError(f"A series must be one row of 8 to {_LONGEST:,} finite numbers.")
    if not np.ptp(known):
        raise InputError("A series is constant, so there is nothing to forecast.")
    if isinstance(series, pd.Series) and series.index.dtype.kind in "iu":
        steps = np.diff(series.index)
        if np.ptp(steps) or steps[0] <= 0:
            raise InputError("A series' index must rise evenly. Sort it, and fill gaps with NaN.")
    return values


def _coordinates(target: Floats, predictors: pd.DataFrame | None, ahead: int) -> list[Floats]:
    whole_number("ahead", ahead, int(predictors is None), 100)
    columns = (
        [target]
        if predictors is None
        else [_checked(c) for _, c in pd.DataFrame(predictors).items()]
    )
    if not columns or len(columns[0]) != len(target):
        raise InputError(f"predictors needs a column, and a row for each of {len(target)} times.")
    return [lagged(neighbours.scores(own, ~np.isnan(own)), ahead) for own in columns]


def _sizes(size: int | Iterable[int] | None, target: Floats, columns: int) -> list[int]:
    most = np.clip((~np.isnan(target)).sum() // (5 * columns), 1, _LARGEST_SIZE)
    given: Any = range(1, most + 1) if size is None else size if np.iterable(size) else [size]
    return [whole_number("size", one, 1, 50) for one in [*given] or [0]]


def _apart(points: Floats, target: Floats, exclusion: int) -> Floats:
    whole_number("exclusion", exclusion, 0, _LONGEST)
    return neighbours.distances(points, ~np.isnan(target), exclusion)


def _projection(series: Any, target: Floats, found: Floats, settings: pd.Index) -> Projection:
    common = ~np.isnan(found.sum(0) + target)
    rho = correlation(found[:, common], target[common]) if common.any() else np.array([np.nan])
    if np.isnan(rho).all():
        raise InputError("Too few times can be forecast. Use a smaller size or exclusion.")
    rmse, best = np.sqrt(((found - target)[:, common] ** 2).mean(1)), int(np.nanargmax(rho))
    index = series.index if isinstance(series, pd.Series) else None
    forecasts = pd.DataFrame({"observed": target, "predicted": found[best]}, index)
    return Projection(pd.DataFrame({"rho": rho, "rmse": rmse}, settings), settings[best], forecasts)
