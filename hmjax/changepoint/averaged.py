"""The forecast `averaged`: over no change, AR(1) errors and level shifts, by their evidence.

Each component is a curve, a φ, and no step or a step in some year. Its level, effects, step and σ
are integrated out, so its forecast is Student's t, and carries their error. φ = 0 with no step is
no change at all, and φ near 1 is last year's value. A new shift may also come in any year ahead.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from hmjax.changepoint import red_noise
from hmjax.changepoint.mixture import Mixture
from hmjax.changepoint.regression import AR1Regression, Change
from hmjax.changepoint.series import YearlySeries
from hmjax.changepoint.variance import DiscountedVariance
from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level

_PHIS = np.array([-0.4, -0.2, 0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 0.995])
_LOG_PRIOR = np.log(np.where(_PHIS < 0, 0.3, 1.0))
_SIZE_SD = 2.0
"""Of a step, in sds of the errors."""
_PAST_STEP_PROBABILITY = 0.5
_YEARLY_STEP_PROBABILITY = 0.02
_FEWEST_YEARS_A_LEVEL = 3
"""A forecast cannot wait to see whether a new level lasts."""


def averaged(series: YearlySeries, wanted: YearlySeries) -> list[Mixture]:
    """The distribution of the value in each year of `wanted`, whose own values are not read.

    They may lie after the years of `series`, or in its gaps.
    """
    if len(series) < (needed := series.design.shape[1] + 3):
        raise InputError(f"A forecast needs {needed} years with data, and there are {len(series)}.")
    regression = AR1Regression(series, _PHIS, _LOG_PRIOR)
    places = np.arange(_FEWEST_YEARS_A_LEVEL, len(series) - _FEWEST_YEARS_A_LEVEL + 1)
    steps, deviations = series.steps(places), (series.values - series.curves).T
    stepped = regression.with_each(steps, _SIZE_SD)

    # Components are (φ, curve, step), and the first step is none.
    log_evidence = _with_no_step(
        regression.log_evidence + np.log1p(-_PAST_STEP_PROBABILITY),
        stepped.log_evidence + np.log(_PAST_STEP_PROBABILITY / max(len(places), 1)),
    )
    variance_of_errors = _with_no_step(regression.squares, stepped.squares) / regression.spare

    discounted = DiscountedVariance(
        series.years, _squared_innovations(regression, steps, stepped, log_evidence)
    )

    # What the neighbouring years' errors do not predict is a new row of the whitened regression.
    carried, variance_left = red_noise.bridge(series.years, wanted.years, _PHIS)
    new_rows = wanted.design - carried @ series.design
    expected = (
        wanted.curves.T + carried @ deviations + new_rows @ regression.coefficients(deviations)
    )
    has_stepped = wanted.years[:, None] >= series.years[places]
    new_steps = has_stepped - carried @ steps - new_rows @ regression.coefficients(steps)
    variance = variance_left + regression.leverage(new_rows)

    mixtures = []
    for k, year in enumerate(wanted.years):
        step = new_steps[:, k, None]
        centres = expected[:, k, :, None] + _with_no_step(0.0, step * stepped.size)
        spread = variance[:, k, None, None] + _with_no_step(0.0, step**2 / stepped.precision)
        years_ahead = max(year - series.years[-1], 0)
        no_new_step = (1 - _YEARLY_STEP_PROBABILITY) ** years_ahead
        with np.errstate(divide="ignore"):
            log_probs = np.log([no_new_step, 1 - no_new_step])[:, None, None, None]
        scales = np.sqrt(variance_of_errors * np.stack([spread, spread + _SIZE_SD**2]))

        log_weights, factors, degrees = (a.reshape(-1, 1, 1, 1, 1) for a in discounted.near(year))
        log_weights = log_weights + log_probs + log_evidence
        degrees = np.minimum(degrees, regression.spare)
        mixtures.append(Mixture.of(log_weights, centres, scales * np.sqrt(factors), degrees))
    return mixtures


def _squared_innovations(
    regression: AR1Regression, steps: Floats, stepped: Change, log_evidence: Floats
) -> Floats:
    """(year,): their posterior mean over the components, each about its own fit."""
    weights, residuals = softmax(log_evidence), regression.residuals
    added, pulls = regression.unexplained(steps), weights[..., 1:] * stepped.size
    return np.maximum(
        np.einsum("fc,fyc->y", weights.sum(2), residuals**2)
        - 2 * np.einsum("fyc,fyc->y", added @ pulls.mT, residuals)
        + np.einsum("fk,fyk->y", (pulls * stepped.size).sum(1), added**2),
        0,
    )


def _with_no_step(no_step: Floats | float, by_step: Floats) -> Floats:
    """(φ, curve, step) values, with the (φ, curve) ones of no step put first."""
    first = np.broadcast_to(no_step, by_step.shape[:2])[..., None]
    return np.concatenate([first, by_step], axis=2)


@dataclass(frozen=True, eq=False, repr=False)
class AveragedForecast(Shown):
    """A forecast that averages over models by their evidence, with the error in each one's fit.

    `Recruitment.forecast` and `Growth.forecast` return one. Each result is indexed by the year
    ahead, and is in the data's own units. There is no mean, since the far tail would decide it.

    Attributes:
        years: The years ahead.
        logs: For each year, the distribution of the logarithm, as a mixture of Student's t.
        quantity: The name of what is forecast.
        note: Sentences on what was assumed, such as the SSB of those years.

    Example:
        >>> import hmjax
        >>> stock = hmjax.example("recruitment")  # simulated
        >>> ahead = hmjax.Recruitment().forecast(stock, 2, ssb=60_000)
        >>> print(ahead.table().round(-3))
               median    lower    upper
        year
        2021  42000.0  23000.0  76000.0
        2022  40000.0  22000.0  73000.0
        >>> ahead.cdf(30_000).round(2).tolist()  # P(recruits ≤ 30,000)
        [0.16, 0.2]
    """

    years: pd.Index
    logs: tuple[Mixture, ...]
    quantity: str
    note: str = ""

    def quantile(self, share: float) -> pd.Series:
        """By year, the value that `share` of outcomes lie under. `share` is between 0 and 1."""
        logs = [mixture.quantile(checked_level(share)) for mixture in self.logs]
        return pd.Series(np.exp(logs), self.years)

    def cdf(self, value: ArrayLike) -> pd.Series:
        """By year, P(outcome ≤ `value`), where `value` is one positive number or one a year."""
        pairs = zip(self.logs, self._logs_of(value), strict=True)
        return pd.Series([mixture.cdf(log) for mixture, log in pairs], self.years)

    def density(self, value: ArrayLike) -> pd.Series:
        """By year, the density per unit of the data at `value`, which is as for `cdf`."""
        pairs = zip(self.logs, self._logs_of(value), strict=True)
        return pd.Series(np.exp([one.log_density(log) - log for one, log in pairs]), self.years)

    def table(self, level: float = 0.9) -> pd.DataFrame:
        """By year, the `median`, and `lower` and `upper` limits that hold `level` of outcomes."""
        tail = (1 - checked_level(level)) / 2
        shares = {"median": 0.5, "lower": tail, "upper": 1 - tail}
        return pd.DataFrame({name: self.quantile(share) for name, share in shares.items()})

    def _logs_of(self, value: ArrayLike) -> Floats:
        values = np.asarray(value, float)
        if values.shape not in ((), (1,), self.years.shape) or not (values > 0).all():
            raise InputError(
                f"The value must be a positive number, or one for each of {len(self.years)} years."
            )
        return np.broadcast_to(np.log(values), len(self.years))

    def _parts(self) -> list[object]:
        return [self.table(), self.note] if self.note else [self.table()]
