"""Directions, and the steps and turns of a track."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import i0e
from scipy import special

from hmjax.core.arrays import Floats, Named, Numbers
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, free, positive
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError, choice, real_number, warn
from hmjax.markov.observations.base import Observation, refuse
from hmjax.markov.observations.columns import Columns, Split
from hmjax.markov.observations.distribution import ColumnDistribution, from_scipy
from hmjax.markov.observations.normal import FLOOR
from hmjax.markov.observations.shapes import wrapped
from hmjax.markov.sequences.calendar import placed
from hmjax.markov.sequences.table import COLUMNS, SequenceTable

_FULL_TURN = 2 * np.pi
_LEAST_SD = 1e-4
"""In radians."""


@dataclass(frozen=True)
class VonMises(Observation):
    """One column of angles in radians, from −2π to 2π, such as the turns of a track.

    Its estimates are the `mean` direction, from −π to π, and the `concentration`, which is 0 for a
    uniform angle. Each is (regime,), and regimes rise in their concentration. A forecast's
    quantiles count from −π, so read it by its `density`.

    Args:
        mean: The mean direction of all regimes, in radians. By default each regime's is estimated.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> turns = np.random.default_rng(0).vonmises(1.0, 4.0, 200)
        >>> fit = hmjax.Regimes(hmjax.observations.VonMises(), regimes=1).fit(turns)
        >>> print(fit.estimates["mean"].round(1), fit.estimates["concentration"].round(1))
        [1.] [3.7]
    """

    mean: float | None = None

    def __post_init__(self) -> None:
        if self.mean is not None:
            real_number("mean", self.mean, -_FULL_TURN, _FULL_TURN)

    def check(self, values: Floats, name: str) -> None:
        refuse(name, values, np.abs(values) > _FULL_TURN + 0.01, "in radians, from −2π to 2π")

    def derived(self, values: Floats) -> dict[str, Floats]:
        return {"cosine": np.cos(values), "sine": np.sin(values)}

    def parameters(self) -> dict[str, Parameter]:
        return ({"mean": free(0.0)} if self.mean is None else {}) | {"concentration": positive(1.0)}

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        """The concentration only approaches that of the narrowest regime allowed."""
        unlimited = p["concentration"]
        mean = p["mean"] if self.mean is None else self.mean + 0 * unlimited
        concentration = unlimited / (1 + unlimited * self._least_variance(data))
        return {"mean": wrapped(mean), "concentration": concentration}

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        mean, concentration = q["mean"], q["concentration"]
        along = data.derived(self.name, "cosine") * (concentration * jnp.cos(mean))
        across = data.derived(self.name, "sine") * (concentration * jnp.sin(mean))
        constant = concentration + jnp.log(_FULL_TURN * i0e(concentration))
        return {self.name: along + across - constant}

    def guess(self, split: Split, data: Columns) -> Guess:
        cosine, sine = split.mean(np.stack([np.cos(data[self.name]), np.sin(data[self.name])]))
        mean = np.arctan2(sine, cosine) if self.mean is None else self.mean + 0 * cosine
        length = np.clip(cosine * np.cos(mean) + sine * np.sin(mean), 0.05, 0.999)
        concentration = length * (2 - length**2) / (1 - length**2)
        values = {"concentration": concentration}
        information = {"concentration": split.count / (2 + 2 * concentration**2)}
        if self.mean is None:
            values["mean"], information["mean"] = mean, split.count * concentration * length
        return Guess(values, information)

    def signals(self, data: Columns) -> list[Floats]:
        return [np.cos(data[self.name]), np.sin(data[self.name])]

    def sort_keys(self, q: Named) -> list[Floats]:
        """Angles have no order."""
        return [q["concentration"], q["mean"]]

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        return q["concentration"] * self._least_variance(data) > 0.9

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        return {self.name: random.vonmises(q["mean"], q["concentration"])}

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        return _OnTheCircle(q["mean"], np.maximum(q["concentration"], 1e-12))

    @property
    def bounds(self) -> Bounds:
        return {"concentration": (0.0, np.inf)}

    @property
    def angles(self) -> frozenset[str]:
        return frozenset(["mean"])

    def _least_variance(self, data: Columns) -> Numbers:
        return (FLOOR * data.scale(self.name).unit + _LEAST_SD) ** 2


@dataclass(frozen=True)
class _OnTheCircle(ColumnDistribution):
    """A von Mises distribution, cut open at ±π."""

    centre: Floats
    concentration: Floats

    def cdf(self, value: Floats) -> Floats:
        inside = np.where(np.abs(value) > np.pi, wrapped(value), value)
        return self._frozen.cdf(inside) - self._frozen.cdf(-np.pi)

    def quantile(self, share: float) -> Floats:
        low, high = np.full(self.centre.shape, -np.pi), np.full(self.centre.shape, np.pi)
        for _ in range(50):
            middle = (low + high) / 2
            too_low = self.cdf(middle) < share
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return high

    def log_density(self, value: Floats) -> Floats:
        return self._frozen.logpdf(value)

    def atom(self, value: Floats) -> Floats:
        """An exact about-turn lies at both ends at once, and so has no place."""
        return np.where(np.abs(wrapped(value)) > np.pi - 1e-9, np.nan, 0.0)

    @property
    def mean(self) -> Floats:
        return np.full(self.centre.shape, np.nan)

    def standardised(self, value: Floats) -> Floats:
        length = special.i1e(self.concentration) / special.i0e(self.concentration)
        return wrapped(value - self.centre) / np.sqrt(-2 * np.log(length))

    @property
    def _frozen(self) -> Any:
        return from_scipy("vonmises", self.concentration, self.centre)


def steps_and_turns(
    track: pd.DataFrame,
    x: str = "x",
    y: str = "y",
    *,
    by: str | None = None,
    time: str | None = None,
) -> pd.DataFrame:
    """Turn a track's positions into step lengths and turning angles.

    Args:
        track: A row for each position, at even steps of time. An absent time is a gap.
        x: The column of eastings, on a flat map. Steps are in its units.
        y: The column of northings, in the same units.
        by: The column that tells tracks apart.
        time: The column of times. By default it is an index of dates, or the only column of them,
            or else the calendar that `Regimes.fit` would take.

    Returns:
        A copy of the track with two more columns. `step` is the distance to the next position.
        `angle` is the turn made at this position, in radians and positive to the left. Neither is
        measured across a gap. The angle is also NaN at a track's ends, and beside a step of 0.

    Example:
        >>> import pandas as pd
        >>> import hmjax
        >>> track = pd.DataFrame({"x": [0, 3, 3, 5], "y": [0, 0, 4, 4]})
        >>> print(hmjax.observations.steps_and_turns(track).round(2))
           x  y  step  angle
        0  0  0   3.0    NaN
        1  3  0   4.0   1.57
        2  3  4   2.0  -1.57
        3  5  4   NaN    NaN
    """
    if not isinstance(track, pd.DataFrame):
        raise InputError(f"track must be a data frame; got {type(track).__name__}.")
    for name in (x, y) if by is None else (x, y, by):
        choice("column", name, dict.fromkeys(map(str, track.columns)))
    if track.empty:
        return track.assign(step=np.nan, angle=np.nan)
    table = _on_its_calendar(track, by, time)
    east, north = (np.diff(table.values(name)[0], append=np.nan) for name in (x, y))
    step = np.hypot(east, north)
    step[table.calendar.firsts - 1] = np.nan  # at the end of each track
    heading = np.where(step > 0, np.arctan2(north, east), np.nan)
    angle = wrapped(np.diff(heading, prepend=np.nan))
    return track.assign(step=step[table.places], angle=angle[table.places])


def _on_its_calendar(track: pd.DataFrame, by: str | None, time: str | None) -> SequenceTable:
    """By `time`, or its only column of dates, or as a fit would take it, or else row by row."""
    if by is not None:  # blank rows may lack even the track's name
        track = track.assign(**{by: pd.factorize(track[by])[0]})
    if time is not None:
        return SequenceTable.of(track, by, time)
    dates = track.select_dtypes(["datetime", "datetimetz"]).columns
    is_dated = len(dates) == 1 and not isinstance(track.index, pd.DatetimeIndex)
    try:
        return SequenceTable.of(track, by, str(dates[0]) if is_dated else None)
    except InputError as error:
        warn("The track", [f"{error} Each row is taken as the step after the row above it."])
    cells = {str(name): column for name, column in track.items()}
    groups = None if by is None else pd.Index(track[by])
    return SequenceTable(cells, COLUMNS, *placed(None, groups, len(track)))
