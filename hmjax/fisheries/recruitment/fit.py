"""What can be done with a fitted stock: curves, simulation, forecasts and new data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import ArrayModule, Floats, Named, Numbers
from hmjax.errors import InputError, listed
from hmjax.fisheries.recruitment.emission import RecruitmentEmission
from hmjax.markov.emission import Emission
from hmjax.markov.joint import Joint
from hmjax.markov.results.decoding import Decoding
from hmjax.markov.results.fit import RegimeFit, by_regime
from hmjax.markov.results.forecast import Forecast, in_years_ahead, lengthened, per_year
from hmjax.markov.results.simulation import numbered, simulation_frame
from hmjax.markov.rows import constants, resized, take

ByStock: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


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
        self, replicates: int = 1, *, ssb: ByStock | None = None, seed: int = defaults.SEED
    ) -> pd.DataFrame:
        """New regimes and recruits: a row for each replicate and year, and any `stock`.

        They follow the stock's own SSB, with its gaps, or else `ssb`, from the same first year.
        Stocks that share the path take a dict of it.
        """
        rows = self.rows
        if ssb is not None:
            given = {
                stock: positive_values("ssb", own) for stock, own in self._by_stock(ssb).items()
            }
            length, *others = {own.size for own in given.values()}
            if others:
                raise InputError("Each stock's ssb must have as many years.")
            if self._covariates and length > len(self.years):
                raise InputError(f"The covariates cover {len(self.years)} years, and ssb has more.")
            rows = resized(rows, length, length) | {"observed": np.ones((1, length))}
            for stock, values in given.items():
                key = self._prefix(stock)
                rows[f"{key}ssb"] = values[None] / rows[f"{key}median_ssb"]
                rows[f"{key}observed"] = rows["observed"]
        drawn, paths = self.simulated_rows(numbered(replicates), seed, rows)
        frames = {}
        for stock in self.stocks:
            _, _, own = self._curve_of(stock).own(self.working.estimates, drawn)
            columns = {
                "ssb": own["ssb"] * own["median_ssb"][:, None],
                "recruits": np.exp(own["log_recruits"] + own["log_unit"][:, None]),
            }
            frames[stock] = simulation_frame(drawn | {"observed": own["observed"]}, paths, columns)
        if None in frames:
            return frames[None]
        return pd.concat(frames, names=["stock"]).reset_index("stock").reset_index(drop=True)

    def decode(self, data: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Decoding:
        """The regimes of new or longer data, without fitting again. Several stocks are a dict."""
        by_stock = self._by_stock(data)
        return super().decode(by_stock.get(None, by_stock))

    def forecast(
        self,
        years: int = 10,
        *,
        ssb: ByStock | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        after: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
        stock: str | None = None,
    ) -> Any:
        """A `Forecast` of regimes, and with `ssb` (one value, or one a year) of recruits too.

        `covariates` gives the values that act in those years, by name; others stay at their means.
        `after` is newer data to start from, as for `decode`. Where stocks share the path, name the
        `stock` whose `ssb` it is; or give a dict of each one's, for a dict of forecasts.
        """
        if isinstance(ssb, Mapping):
            same: dict[str, Any] = {"covariates": covariates, "after": after}
            return {
                name: self.forecast(years, ssb=own, stock=name, **same) for name, own in ssb.items()
            }
        decoding = self.decoding if after is None else self.decode(after)
        ahead = lengthened(decoding.rows, years, self._covariates, covariates or {})
        if ssb is not None:
            key, given = self._prefix(stock), in_years_ahead(ssb, decoding.rows, years)
            values = positive_values("ssb", per_year("ssb", given, years))
            ahead[f"{key}ssb"][0, -years:] = values / ahead[f"{key}median_ssb"]
        return Forecast.of(decoding, ahead, ssb is not None, stock)

    def _prefix(self, stock: str | None) -> str:
        """Of that stock's rows."""
        member = self._curve_of(stock).member
        return "" if stock is None else f"{member}/"

    def _by_stock(self, given: Any) -> dict[Any, Any]:
        """In the order of `stocks`."""
        named: dict[Any, Any] = (
            {str(k): own for k, own in given.items()}
            if isinstance(given, Mapping)
            else {None: given}
        )
        if {*named} != {*self.stocks}:
            wanted = (
                "one stock"
                if self.stocks == [None]
                else f"a dict of the stocks {listed(self.stocks)}"
            )
            raise InputError(f"This fit is of {wanted}. Give the same here.")
        return {stock: named[stock] for stock in self.stocks}

    @property
    def _covariates(self) -> list[str]:
        """The names of those on the curve, and then of those on the chain."""
        emission, _, _ = self._curve_of(self.stocks[0]).own(self.working.estimates, self.rows)
        return list(dict.fromkeys([*emission.covariates, *self.model.chain.covariates]))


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
