"""Empirical dynamic modelling, as Sguotti et al. (2020) use it. The package explains the terms."""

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
from hmjax.monte_carlo import MonteCarloTest

THETAS = (0, 0.01, 0.1, 0.3, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8)

_LONGEST = 5000
_LARGEST_SIZE = 8


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Shown):
    """The skill of each setting that `simplex` or `smap` tried, and the best one's forecasts.

    Attributes:
        skill: A row for each `size` or `theta`, with the correlation `rho` and the root mean square
            error `rmse`, in the series' units. Both are over the times that every setting
            forecasts.
        best: The setting with the highest `rho`.
        forecasts: A row for each time, with the `observed` value and the one `predicted` with that
            setting, which is NaN where there is none.
    """

    skill: pd.DataFrame
    best: Any
    forecasts: pd.DataFrame

    def _parts(self) -> list[object]:
        return [f"The best {self.skill.index.name} is {self.best}.", self.skill]


@dataclass(frozen=True, eq=False, repr=False)
class Nonlinearity(Shown):
    """The result of `nonlinearity`.

    Attributes:
        size: The embedding's dimension.
        smap: The series' S-map at that size, with its skill at each θ.
        gain: The rise in `rho` from θ = 0 to the best θ.
        surrogates: (surrogate,) gains of the series with random phases.
    """

    size: int
    smap: Projection
    gain: float
    surrogates: Floats

    @property
    def p_value(self) -> float:
        """The share of surrogates that gained as much, with the series counted as one of them."""
        return MonteCarloTest.of(self.gain, self.surrogates).p_value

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
    """Forecast each value by simplex projection, and choose the embedding's size.

    A forecast is a weighted mean over the nearest points. There is one more of them than a point
    has coordinates.

    Args:
        series: The (time,) values to forecast.
        predictors: A frame with a row for each time. A point is then `size` delays of each of its
            columns, in standard deviations. Include the series if it should be among them. By
            default a point is made of the series' own delays.
        size: The embedding's dimension E, or several to try. By default they run from 1 to 8, or to
            fewer if the series is short.
        step: The number of time steps between the delays.
        ahead: The number of time steps from a point's latest value to the value forecast. It can be
            0 only with `predictors`.
        exclusion: Points within this many time steps of the one forecast are not its neighbours.

    Returns:
        The skill of each size, and the forecasts of the best.

    Example:
        The chaotic logistic map can be forecast from one past value.

        >>> from hmjax import edm
        >>> series = [0.4]
        >>> for _ in range(99):
        ...     series.append(3.8 * series[-1] * (1 - series[-1]))
        >>> found = edm.simplex(series, size=[1, 4, 8])
        >>> print(found.best, found.skill["rho"].round(2).tolist())
        1 [1.0, 0.99, 0.93]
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
    """Forecast each value by the S-map, a linear regression that favours nearby points.

    Each point's row is multiplied by exp(−θ × its distance / the mean distance). θ = 0 is one
    linear model for all times, so skill that rises with θ is a sign of nonlinear dynamics.

    Args:
        series: The (time,) values to forecast.
        predictors: A frame whose columns make the points, as for `simplex`.
        size: The embedding's dimension E, such as the best of `simplex`.
        thetas: The values of θ to try, from 0 to 100.
        step: The number of time steps between the delays.
        ahead: The number of time steps from a point's latest value to the value forecast.
        exclusion: Points within this many time steps of the one forecast are left out.

    Returns:
        The skill of each θ, and the forecasts of the best.

    Example:
        >>> from hmjax import edm
        >>> series = [0.4]  # the logistic map
        >>> for _ in range(99):
        ...     series.append(3.8 * series[-1] * (1 - series[-1]))
        >>> edm.smap(series, size=1, thetas=[0, 2, 8]).skill["rho"].round(2).tolist()
        [0.65, 1.0, 1.0]
    """
    target, tried = _checked(series), np.array([*thetas], float)
    if not (len(tried) and ((tried >= 0) & (tried <= 100)).all()):
        raise InputError("thetas must be numbers from 0 to 100.")
    given = whole_number("size", size, 1, 50), whole_number("step", step, 1, 100)
    columns = _coordinates(target, _at_times_of(series, predictors), ahead)
    points = np.hstack([delays(column, *given) for column in columns])
    found = neighbours.smap_forecast(points, _apart(points, target, exclusion), target, tried)
    return _projection(series, target, found, pd.Index(tried, name="theta"))


def nonlinearity(
    series: ArrayLike,
    *,
    size: int | None = None,
    surrogates: int = defaults.SURROGATES,
    seed: int = defaults.SEED,
) -> Nonlinearity:
    """Test whether the S-map gains more from θ than it does on linear series.

    The surrogates have the spectrum of the series, and random phases.

    Args:
        series: The (time,) values, with no gaps.
        size: The embedding's dimension E. By default the series and each surrogate choose their
            own, by `simplex`.
        surrogates: The number of surrogates, 19 or more. The least p-value is 1 / (surrogates + 1).
        seed: The seed of their phases.

    Returns:
        The gain in skill, and its `p_value`.

    Example:
        >>> from hmjax import edm
        >>> series = [0.4]  # the logistic map
        >>> for _ in range(99):
        ...     series.append(3.8 * series[-1] * (1 - series[-1]))
        >>> edm.nonlinearity(series, size=1, surrogates=19).p_value
        0.05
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
    """A surrogate of (time,) values, with their mean and spectrum, and random phases."""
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
    """Test for a cause by convergent cross mapping, which reads it back from its effect.

    A cause leaves its trace in the effect's delays. So if it is one, the skill of reading it back
    rises with the *library*, the number of points among which neighbours are sought.

    Args:
        cause: The (time,) values of the supposed cause.
        effect: The (time,) values of the supposed effect, whose delays make the points.
        size: The embedding's dimension E. By default it is the effect's best under `simplex`.
        libraries: The sizes of library to try. By default there are up to eight, from `size + 2` to
            all the usable times.
        samples: The number of random libraries of each size.
        step: The number of time steps between the delays.
        lag: The cause is read as it was this many time steps before the effect.
        exclusion: Points within this many time steps of the one read are not its neighbours.
        seed: The seed of the random libraries.

    Returns:
        A row for each size of `library`, with the mean `rho` of its random libraries, and the
        `lower` and `upper` limits that hold 90% of them.

    Example:
        Two logistic maps, of which x drives y:

        >>> from hmjax import edm
        >>> x, y = [0.4], [0.2]
        >>> for t in range(199):
        ...     x.append(x[t] * (3.8 - 3.8 * x[t]))
        ...     y.append(y[t] * (3.5 - 3.5 * y[t] - 0.3 * x[t]))
        >>> edm.cross_map(x, y, size=2, libraries=[10, 150])["rho"].round(1).tolist()
        [0.2, 0.9]
    """
    lag = whole_number("lag", lag, -100, 100)
    source, target = _checked(effect), lagged(_checked(_at_times_of(effect, cause)), lag)
    if len(source) != len(target):
        raise InputError(f"cause has {len(target)} values, and effect {len(source)}.")
    size = int(simplex(source, size=size, step=step, exclusion=exclusion).best)
    points, random = delays(source, size, step), np.random.default_rng(checked_seed(seed))
    usable = np.flatnonzero(~np.isnan(points.sum(1) + target))
    apart = _apart(points, target, exclusion)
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
    """A user's series as a (time,) array, if it is even, finite, varied and of a usable length."""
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
    """Each column that makes the points, standardised and moved `ahead` steps later."""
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
    """The sizes to try. By default they allow five values for each coordinate."""
    most = np.clip((~np.isnan(target)).sum() // (5 * columns), 1, _LARGEST_SIZE)
    given: Any = range(1, most + 1) if size is None else size if np.iterable(size) else [size]
    return [whole_number("size", one, 1, 50) for one in [*given] or [0]]


def _apart(points: Floats, target: Floats, exclusion: int) -> Floats:
    """The (time, neighbour) distances, which are infinite to a point that may not be used."""
    whole_number("exclusion", exclusion, 0, _LONGEST)
    return neighbours.distances(points, ~np.isnan(target), exclusion)


def _projection(series: Any, target: Floats, found: Floats, settings: pd.Index) -> Projection:
    """Score the (setting, time) forecasts `found`, over the times that all settings forecast."""
    common = ~np.isnan(found.sum(0) + target)
    rho = correlation(found[:, common], target[common]) if common.any() else np.array([np.nan])
    if np.isnan(rho).all():
        raise InputError("Too few times can be forecast. Use a smaller size or exclusion.")
    rmse, best = np.sqrt(((found - target)[:, common] ** 2).mean(1)), int(np.nanargmax(rho))
    index = series.index if isinstance(series, pd.Series) else None
    forecasts = pd.DataFrame({"observed": target, "predicted": found[best]}, index)
    return Projection(pd.DataFrame({"rho": rho, "rmse": rmse}, settings), settings[best], forecasts)
