"""The Ricker curve whose productivity drifts: log(R/S) = a(t) − βS + measurement error.

The model is linear and Gaussian, so a Kalman filter gives its exact likelihood, even with no
measurement error, where a Laplace approximation would have no density to work with.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.typing import ArrayLike

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.backend.logarithm import log
from hmjax.core.backend.options import Options
from hmjax.core.fitting import fit_rows
from hmjax.core.objective.data import as_arrays
from hmjax.core.objective.likelihood import lanewise
from hmjax.core.optimise.starts import StartsFrom
from hmjax.core.parameters.declaring import Parameters, bounded, fixed
from hmjax.core.results.fit import BatchFit, Fit, result_fields
from hmjax.errors import InputError, choice, real_number
from hmjax.fisheries.recruitment import series
from hmjax.io.recruitment import Stock, stock_of
from hmjax.markov.rows import Rows, constants
from hmjax.markov.searching import options_for_one

_PHI = (-0.999, 0.999)
_LEAST_VARIANCE = 1e-4
"""Of the process, unless a known measurement error keeps the likelihood bounded."""
_UNKNOWN = 1e8
"""The variance of a random walk before its first observation."""
_STARTS = np.array([[0.8, 0.2], [0.2, 0.2], [0.9, 0.7], [-0.4, 0.2]])
"""φ, and the share of the variance that is measurement error."""


@dataclass(frozen=True)
class TimeVaryingRicker:
    """A Ricker curve whose productivity drifts from year to year, and has no regimes.

    With S for SSB and R for recruits, log(R/S) = a(t) − βS + a normal measurement error. The
    productivity a(t) is the log of recruits per unit of SSB as SSB goes to 0. A Kalman filter gives
    the exact likelihood.

    Attributes:
        process: How a(t) moves: "ar1" about a mean, or "random-walk". A walk gives its first year
            no density, so its likelihood cannot be compared with another model's.
        measurement_sd: The standard deviation of the measurement error in log recruits, from 0 to
            10, or None to estimate it.

    Example:
        The example stock is simulated, with a fall in productivity in 1998.

        >>> import hmjax
        >>> fit = hmjax.TimeVaryingRicker().fit(hmjax.example("recruitment"))
        >>> print(fit.productivity.loc[[1990, 2010], ["value", "se"]].round(1))
              value   se
        year
        1990    1.2  0.2
        2010    0.2  0.2
    """

    process: str = "ar1"
    measurement_sd: float | None = None

    def __post_init__(self) -> None:
        choice("process", self.process, dict.fromkeys(["ar1", "random-walk"]))
        if self.measurement_sd is not None:
            real_number("measurement_sd", self.measurement_sd, 0, 10)

    def fit(self, data: pd.DataFrame | Stock) -> "TimeVaryingFit":
        """Fit one stock by maximum likelihood.

        Args:
            data: A frame of `year`, `ssb` and `recruits`, with seven years of data or more. A year
                that is absent, or has a NaN, is a gap.

        Returns:
            The estimates, and the productivity in each year.
        """
        stock = stock_of(data)
        rows = series.stock_rows(stock, stock.years)
        if (years := int(rows["observed"].sum())) < 7:
            raise InputError(f"A time-varying Ricker curve needs 7 years, and there are {years}.")
        working = self.search(rows, options=options_for_one(rows))
        fit = self._reported(working, rows)[0]
        own = result_fields(fit)
        return TimeVaryingFit(model=self, rows=rows, working=working, **own)

    def fit_batch(self, ssb: ArrayLike, recruits: ArrayLike) -> BatchFit:
        """Fit many series, each on its own, in one batch.

        Args:
            ssb: (series, year) spawning biomass. NaN marks gaps and pads short series.
            recruits: (series, year) recruits, each in the column of the SSB that spawned them.

        Returns:
            The estimates that `TimeVaryingFit` lists, each as a (series,) array.
        """
        rows = series.batch_rows(ssb, recruits)
        return self._reported(self.search(rows), rows)

    def search(self, rows: Rows, options: Options | None = None) -> BatchFit:
        """Fit `rows` on the optimiser's scale, which is free of units and has variances for sds."""
        starts = StartsFrom(len(_STARTS), self._starts)
        return fit_rows(
            lanewise(self._filter),
            self._parameters(),
            as_arrays(rows),
            options or Options(),
            starts,
        )

    def smoothed(self, working: BatchFit, rows: Rows) -> BatchFit:
        """The (series, year) `value` and `variance` of a(t), given `working = search(rows)`."""
        return working.derive(self._filter.smoothed, rows)

    def productivity(self, working: BatchFit, rows: Rows) -> tuple[Floats, Floats]:
        """The (series, year) a(t) and its standard error, given `working = search(rows)`.

        The error includes that of the parameters, which `smoothed` takes as known.
        """
        found = self.smoothed(working, rows)
        spread = np.nan_to_num(found.se["value"]) ** 2 + found.estimates["variance"]
        errors = np.where(working.is_maximum[:, None], np.sqrt(np.maximum(spread, 0)), np.nan)
        return found.estimates["value"], errors

    @property
    def _filter(self) -> "_Filter":
        return _AR1 if self.process == "ar1" else _WALK

    def _parameters(self) -> Parameters:
        walk, known = self.process != "ar1", self.measurement_sd
        return {
            "alpha": fixed(0.0) if walk else 0.0,
            "beta": bounded(1.0, 0.0, np.inf),
            "process": bounded(0.3, 0.0 if known else _LEAST_VARIANCE, np.inf),
            "phi": fixed(1.0) if walk else bounded(0.5, *_PHI),
            "measurement": bounded(0.1, 0.0, np.inf) if known is None else fixed(known**2),
        }

    def _starts(self, rows: Rows) -> Named:
        seen, ssb = rows["observed"], rows["ssb"]

        def mean(values: Floats) -> Floats:
            return (values * seen).sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)

        ratio, centred = rows["log_recruits"] - np.log(ssb), ssb - mean(ssb)
        beta = np.maximum(-mean(ratio * centred) / (mean(centred**2) + 1e-12), 0.05)
        alpha = mean(ratio + beta * ssb)
        variance = mean((ratio + beta * ssb - alpha) ** 2) + 4 * _LEAST_VARIANCE
        phi, share = _STARTS.T
        starts = {"beta": beta, "process": variance * (1 - share), "measurement": variance * share}
        return starts | ({"alpha": alpha, "phi": phi} if self.process == "ar1" else {})

    def _reported(self, working: BatchFit, rows: Rows) -> BatchFit:
        least = 0.0 if self.measurement_sd else np.sqrt(_LEAST_VARIANCE)
        bounds = dict.fromkeys(["beta", "measurement_sd"], (0.0, np.inf))
        bounds |= {"sigma": (least, np.inf)} | ({"phi": _PHI} if self.process == "ar1" else {})
        return working.derive(self._filter.report, constants(rows), bounds=bounds)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimeVaryingFit(Fit):
    """The result of `TimeVaryingRicker.fit`: a `Fit`, with the productivity in each year.

    Each of its `estimates` is one number:

    - `alpha`: the mean of a(t), the log of recruits per unit of SSB. A random walk has none.
    - `beta`: the density dependence, per unit of SSB.
    - `sigma`: the standard deviation of a(t) about its mean, or that of a random walk's steps.
    - `phi`: the lag-1 autocorrelation of a(t). A random walk has none.
    - `measurement_sd`: the standard deviation of the measurement error in log recruits.

    Attributes:
        model: The model that was fitted.
        rows: The data, as the engine took them.
        working: The same fit on the optimiser's scale, as a batch of one.
    """

    model: TimeVaryingRicker
    rows: Rows
    working: BatchFit

    @property
    def n_observations(self) -> int:
        """The years with data. A random walk's first year does not count."""
        return int(self.rows["observed"].sum()) - (self.model.process != "ar1")

    @cached_property
    def productivity(self) -> pd.DataFrame:
        """A data frame by year of a(t), the log of recruits per unit of SSB at low SSB.

        The columns are its `value` given all the data, its `se`, which includes the error in the
        parameters, and whether the year was `observed`.
        """
        value, se = (a[0] for a in self.model.productivity(self.working, self.rows))
        years = pd.Index(self.rows["first_year"][0] + np.arange(len(value)), name="year")
        columns = {"value": value, "se": se, "observed": self.rows["observed"][0] > 0}
        return pd.DataFrame(columns, years).iloc[: self.rows["length"][0]]


@dataclass(frozen=True)
class _Filter:
    """Called as a lanewise nll. Without lanes, it serves one series."""

    walk: bool

    def __call__(self, p: Named, data: Named) -> Array:
        mean, variance, _, _, scored = self._passes(p, data)
        total = variance + p["measurement"]
        terms = log(2 * np.pi * total) + (self._observed(p, data) - mean) ** 2 / total
        return 0.5 * (scored * terms).sum(0)

    def smoothed(self, p: Named, row: Named) -> dict[str, Array]:
        def back(later: Tree, year: Tree) -> tuple[Tree, Tree]:
            shift, change, ahead = later
            prior, prior_variance, mean, variance = year
            gain = p["phi"] * variance / jnp.maximum(ahead, 1e-12)
            mean, variance = mean + gain * shift, variance + gain**2 * change
            return (mean - prior, variance - prior_variance, prior_variance), (mean, variance)

        last = jnp.zeros(()), jnp.zeros(()), jnp.ones(())
        mean, variance = lax.scan(back, last, self._passes(p, row)[:4], reverse=True)[1]
        return {"value": mean + self._alpha(p, row), "variance": variance}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        found = {
            "alpha": self._alpha(p, row),
            "beta": p["beta"] / row["median_ssb"],
            "sigma": _root(p["process"]),
            "phi": p["phi"],
            "measurement_sd": _root(p["measurement"]),
        }
        return {n: v for n, v in found.items() if not (self.walk and n in ("alpha", "phi"))}

    def _alpha(self, p: Named, row: Named) -> Array:
        return p["alpha"] + row["log_unit"] - jnp.log(row["median_ssb"])

    def _observed(self, p: Named, data: Named) -> Array:
        return data["log_recruits"] - log(data["ssb"]) + p["beta"] * data["ssb"] - p["alpha"]

    def _passes(self, p: Named, data: Named) -> tuple[Array, ...]:
        """By year: the state's mean and variance before and after it, and whether it is scored."""
        phi, error = p["phi"], p["measurement"]
        step_variance = p["process"] * (1 if self.walk else 1 - phi**2)

        def step(state: Tree, year: Tree) -> tuple[Tree, Tree]:
            (mean, variance, begun), (value, seen) = state, year
            gain = seen * jnp.where(begun > 0, variance / (variance + error), 1.0)
            after = mean + gain * (value - mean), jnp.where(seen > 0, gain * error, variance)
            onward = phi * after[0], phi**2 * after[1] + step_variance, jnp.maximum(begun, seen)
            return onward, (mean, variance, *after, seen * begun)

        zero = jnp.zeros_like(p["process"])
        first = (zero, zero + _UNKNOWN, zero) if self.walk else (zero, p["process"], zero + 1)
        return lax.scan(step, first, (self._observed(p, data), data["observed"]))[1]


def _root(variance: Array) -> Array:
    """The square root, with a finite slope at 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), variance)


_AR1, _WALK = _Filter(walk=False), _Filter(walk=True)
