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
    """The result of `Recruitment.fit`, in the stock's own units.

    It is a `RegimeFit`, and so has `shifts`, `probabilities` and the chain's estimates. Regimes go
    from the lowest `recruits_at_median` to the highest, unless a fixed, uneven `initial` or
    forbidden steps give their numbers a meaning.

    Each of these `estimates` is (regime,), or (stock, regime) where stocks share the path:

    - `alpha`: the log of recruits per unit of SSB, as SSB goes to 0.
    - `beta`: the density dependence, per unit of SSB. Where it is infinite, so is `alpha`, and
      recruitment does not depend on SSB.
    - `gamma`: the Shepherd curve's exponent.
    - `breakpoint`: the SSB at which the hockey stick levels off.
    - `sigma`: the standard deviation of log recruits or of their AR(1) innovations. With gamma
      errors it is the coefficient of variation of recruits.
    - `phi`: the lag-1 autocorrelation of AR(1) errors.
    - `effect_<name>`: the change in log recruits per unit of that covariate. The other estimates
      hold at the covariate's mean.
    - `recruits_at_median`: the curve at the stock's median SSB.

    A `Curve` of your own has its parameters in the place of the first four. `nll` is minus the log
    density of log recruits, with all its constants, so curves and errors can be compared.

    Example:
        >>> import hmjax
        >>> fit = hmjax.Recruitment().fit(hmjax.example("recruitment"))  # simulated
        >>> print(fit.curve([20_000, 80_000]).round(-3))
        regime         1         2
        ssb
        20000.0  21000.0   63000.0
        80000.0  45000.0  144000.0
    """

    @property
    def stocks(self) -> list[str | None]:
        """The names of the stocks that share the path of regimes, or `[None]` for one stock."""
        emission = self.model.emission
        return list(emission.names) if isinstance(emission, Joint) else [None]

    def curve(self, ssb: ArrayLike, *, stock: str | None = None) -> pd.DataFrame:
        """Each regime's curve: the median of recruits, or with gamma errors their mean.

        Args:
            ssb: The positive values of SSB at which to take it. Covariates and any drift are at
                their means.
            stock: The stock's name, where several share the path.

        Returns:
            Recruits, with a row for each SSB and a column for each regime.
        """
        values = positive_values("ssb", ssb)
        data = take(constants(self.rows), 0) | {"at": values}
        return by_regime(self._curve_of(stock)(self.working.estimates, data, np), values, "ssb")

    def curve_limits(
        self, ssb: ArrayLike, level: float = 0.95, *, stock: str | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The Wald limits of `curve`, taken on a log scale. They hold for each SSB on its own.

        Args:
            ssb: The positive values of SSB at which to take them.
            level: The confidence level.
            stock: The stock's name, where several share the path.

        Returns:
            The lower and the upper limits, each laid out as `curve` is.
        """
        return self._curve_limits(self._curve_of(stock), positive_values("ssb", ssb), "ssb", level)

    def fitted(self, stock: str | None = None) -> pd.DataFrame:
        """The data beside the curve of each year's regime.

        Args:
            stock: The stock's name, where several share the path.

        Returns:
            A row for each year, with `ssb`, `recruits`, the `regime` along `path`, and the `fitted`
            recruits in that regime. In a gap all but the regime are NaN.
        """
        emission, p, rows = self._curve_of(stock).own(self.working.estimates, self.decoding.rows)
        length, path = len(self.years), self.path
        gaps = np.where(rows["observed"][0] > 0, 1.0, np.nan)
        logs = {
            "recruits": rows["log_recruits"][0, :length],
            "fitted": emission.means(p, dict(rows))[np.arange(length), path - 1],
        }
        columns = {"ssb": rows["ssb"][0, :length] * rows["median_ssb"]}
        columns |= {name: np.exp(value + rows["log_unit"]) for name, value in logs.items()}
        return pd.DataFrame(columns, path.index).mul(gaps[:length], axis=0).assign(regime=path)

    def _curve_of(self, stock: str | None) -> "_LogRecruitment":
        if stock not in self.stocks:
            raise InputError(f"stock must be one of {self.stocks}; got {stock!r}.")
        return _LogRecruitment(self.model.emission, self.stocks.index(stock))

    def simulate(
        self, replicates: int = 1, *, ssb: ByStock | None = None, seed: int = defaults.SEED
    ) -> pd.DataFrame:
        """Draw new paths of regimes, and recruits along them, under the estimates.

        The SSB is given, and does not respond to the simulated recruits.

        Args:
            replicates: The number of series.
            ssb: (year,) SSB to use from the same first year on, or a dict of it for stocks that
                share the path. By default it is the stock's own, with its gaps.
            seed: The seed of the random numbers.

        Returns:
            A row for each `replicate` and `year`, and any `stock`, with `ssb`, `recruits` and the
            true `regime`.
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
        """Find the regimes of new or longer data under these estimates, without fitting again.

        Args:
            data: A frame as for `Recruitment.fit`, or a dict of them for stocks that share the
                path. It must not begin before the fitted data do.

        Returns:
            Their regime probabilities, shifts and residuals.
        """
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
        """Forecast the regimes, and with `ssb` the recruits too.

        The estimates are taken as known, so a regime that was never seen to end is forecast never
        to end. `Recruitment.forecast` carries the error in the fit.

        Args:
            years: How many years ahead, up to 1,000.
            ssb: The parents' SSB, as one value or one for each year ahead. For stocks that share
                the path it may be a dict of each one's.
            covariates: By name, the values that act in those years, as one value or one a year. Any
                other covariate stays at its mean.
            after: Newer data, as for `decode`. The forecast then starts from their end.
            stock: The stock whose `ssb` is given, where several share the path.

        Returns:
            A `Forecast`, or a dict of them by stock if `ssb` is a dict.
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
        """What the keys of that stock's arrays begin with, in `rows`."""
        member = self._curve_of(stock).member
        return "" if stock is None else f"{member}/"

    def _by_stock(self, given: Any) -> dict[Any, Any]:
        """A user's value for one stock, or dict for several, as a dict in the order of `stocks`."""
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
class _LogRecruitment:
    """Maps working parameters to one stock's (SSB, regime) log recruitment at the SSB `at`."""

    emission: Emission
    member: int

    def own(self, p: Named, rows: Named) -> tuple[RecruitmentEmission, Named, Named]:
        """This stock's emission, working parameters and rows, out of any that share the path."""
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
    """A user's number or list as a flat array, if all its values are positive and finite."""
    values = np.atleast_1d(np.asarray(given, float))
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{name} must be positive numbers.")
    return values
