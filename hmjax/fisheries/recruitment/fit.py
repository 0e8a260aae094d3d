"""What can be done with a fitted stock: curves, simulation, forecasts and new data."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import ArrayModule, Floats, Named, Numbers
from hmjax.errors import InputError
from hmjax.fisheries.recruitment.emission import RecruitmentEmission
from hmjax.markov.emission import Emission
from hmjax.markov.joint import Joint
from hmjax.markov.results.decoding import Decoding
from hmjax.markov.results.fit import RegimeFit, by_regime
from hmjax.markov.results.forecast import Forecast, lengthened, per_year
from hmjax.markov.results.simulation import numbered, simulation_frame
from hmjax.markov.rows import constants, resized, take


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecruitmentFit(RegimeFit):
    """A fit in the stock's own units. Regimes go from low recruitment to high."""

    @property
    def stocks(self) -> list[str | None]:
        """The names of the stocks that share the path. A lone stock is None."""
        emission = self.model.emission
        return list(emission.names) if isinstance(emission, Joint) else [None]

    def curve(self, ssb: ArrayLike, *, stock: str | None = None) -> pd.DataFrame:
        """Each regime's curve at these SSB: median recruitment, or the mean with gamma errors."""
        values = positive_values("ssb", ssb)
        data = take(constants(self.rows), 0) | {"at": values}
        return by_regime(self._curve_of(stock)(self.working.estimates, data, np), values, "ssb")

    def curve_limits(
        self, ssb: ArrayLike, level: float = 0.95, *, stock: str | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper Wald limits of `curve`, taken on a log scale."""
        return self._curve_limits(self._curve_of(stock), positive_values("ssb", ssb), "ssb", level)

    def fitted(self, stock: str | None = None) -> pd.DataFrame:
        """By year: `ssb`, `recruits`, the `regime` along `path`, and its `fitted` curve."""
        emission, p, rows = self._curve_of(stock).own(self.working.estimates, self.rows)
        length, path = len(self.years), self.path
        gaps = np.where(rows["observed"][0] > 0, 1.0, np.nan)
        logs = {
            "recruits": rows["log_recruits"][0, :length],
            "fitted": emission.means(p, dict(rows))[np.arange(length), path - 1],
        }
        columns = {"ssb": rows["ssb"][0, :length] * rows["median_ssb"]}
        columns |= {name: np.exp(value + rows["log_unit"]) for name, value in logs.items()}
        return pd.DataFrame(columns, path.index).mul(gaps[:length], axis=0).assign(regime=path)

    def _curve_of(self, stock: str | None) -> "_LogCurve":
        if stock not in self.stocks:
            raise InputError(f"stock must be one of {self.stocks}; got {stock!r}.")
        return _LogCurve(self.model.emission, self.stocks.index(stock))

    def simulate(
        self, replicates: int = 1, *, ssb: ArrayLike | None = None, seed: int = defaults.SEED
    ) -> pd.DataFrame:
        """New regimes and recruits: a row for each replicate and year.

        They follow the stock's own SSB, with its gaps, or else `ssb`, from the same first year.
        """
        self._one_stock("simulate")
        rows = self.rows
        if ssb is not None:
            relative = positive_values("ssb", ssb)[None] / rows["median_ssb"]
            if self._covariates and relative.size > len(self.years):
                raise InputError(f"The covariates cover {len(self.years)} years, and ssb has more.")
            rows = resized(rows, relative.size, relative.size)
            rows |= {"ssb": relative, "observed": np.ones_like(relative)}
        drawn, paths = self.simulated_rows(numbered(replicates), seed, rows)
        columns = {
            "ssb": drawn["ssb"] * rows["median_ssb"],
            "recruits": np.exp(drawn["log_recruits"] + rows["log_unit"]),
        }
        return simulation_frame(drawn, paths, columns)

    def decode(self, data: pd.DataFrame) -> Decoding:
        self._one_stock("decode")
        return super().decode(data)

    def forecast(
        self,
        years: int = 10,
        *,
        ssb: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        after: pd.DataFrame | None = None,
    ) -> Forecast:
        """Regimes in the years ahead, and with `ssb` (one value, or one a year) recruits too.

        `covariates` gives the values that act in those years, by name; others stay at their means.
        `after` is newer data to start from, as for `decode`.
        """
        decoding = self.decoding if after is None else self.decode(after)
        ahead = lengthened(decoding.rows, years, self._covariates, covariates or {})
        if ssb is not None:
            self._one_stock("A forecast of recruits")
            ahead["ssb"][0, -years:] = (
                positive_values("ssb", per_year("ssb", ssb, years)) / ahead["median_ssb"]
            )
        return Forecast.of(decoding, ahead, ssb is not None)

    @property
    def _covariates(self) -> list[str]:
        """The names of those on the curve, and then of those on the chain."""
        emission, _, _ = self._curve_of(self.stocks[0]).own(self.working.estimates, self.rows)
        return list(dict.fromkeys([*emission.covariates, *self.model.chain.covariates]))

    def _one_stock(self, what: str) -> None:
        if isinstance(self.model.emission, Joint):
            raise InputError(f"{what} needs a fit to one stock, and this has several.")


@dataclass(frozen=True)
class _LogCurve:
    """One stock's (SSB, regime) log recruitment at the SSB `at`. Equal ones share compiled code."""

    emission: Emission
    member: int

    def own(self, p: Named, rows: Named) -> tuple[RecruitmentEmission, Named, Named]:
        emission = self.emission
        if isinstance(emission, Joint):
            p, rows = emission.members(p, rows)[self.member]
            emission = emission.each
        assert isinstance(emission, RecruitmentEmission)
        return emission, p, rows

    def __call__(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        emission, p, row = self.own(p, data)
        relative = data["at"][:, None] / row["median_ssb"]
        return emission.curve_at(p, {**row, "ssb": relative}, xp) + row["log_unit"]


def positive_values(name: str, given: ArrayLike) -> Floats:
    values = np.atleast_1d(np.asarray(given, float))
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{name} must be positive numbers.")
    return values
