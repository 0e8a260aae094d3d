"""Stock and recruitment with regimes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.changepoint.averaged import AveragedForecast, averaged
from hmjax.changepoint.result import Finding, find
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Floats, Ints, Named, Progress
from hmjax.core.backend.parallel import is_debugging
from hmjax.core.sampling.nuts import Sampling
from hmjax.errors import InputError, checked_floor, choice, options_of, warn, whole_number
from hmjax.fisheries import drift as drifting
from hmjax.fisheries.noise import ERRORS
from hmjax.fisheries.recruitment import series, yearly
from hmjax.fisheries.recruitment.curves import CURVES, Curve, Shepherd, ShepherdSharedBeta
from hmjax.fisheries.recruitment.emission import LEVEL, BuiltIn, Custom, RecruitmentEmission, effect
from hmjax.fisheries.recruitment.fit import RecruitmentFit, positive_values
from hmjax.fisheries.recruitment.outlook import covariate_values, with_smooth_ssb
from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior
from hmjax.fisheries.recruitment.sampling import SAMPLING, sample_rows
from hmjax.io.recruitment import Stock, stock_of
from hmjax.markov.chain import Chain
from hmjax.markov.joint import Joint, joint_rows
from hmjax.markov.regimes import Regimes
from hmjax.markov.results.fit import RegimeBatch
from hmjax.markov.results.forecast import in_years_ahead, lengthened, per_year
from hmjax.markov.rows import Rows, covariate_rows, take
from hmjax.markov.searching import options_for_one
from hmjax.outlook.model import OutlookModel
from hmjax.outlook.result import Outlook
from hmjax.outlook.words import times

Frame: TypeAlias = pd.DataFrame | Stock
Data: TypeAlias = Frame | Mapping[str, Frame]
"""One stock, or several by name that share one path of regimes."""

MOST_SHARING = 20

_SMOOTHING_MATTERS = np.log(1.1)


class Recruitment(Regimes):
    """Recruitment about a curve of SSB, whose parameters switch with a hidden Markov chain.

    Start with `outlook`, which says where productivity stands and what to expect. Like `forecast`
    and `finding`, the test for a shift, it fits no Markov regimes. Then `fit` estimates the model
    with a given number of regimes, `compare` selects that number, and `sample` draws the posterior.

    A stock's data are a frame with the columns `year`, `ssb` (spawning stock biomass) and
    `recruits`, and a column for each covariate. Each row pairs a year's recruits with the SSB that
    spawned them; `hmjax.read_recruitment` pairs a file's columns by a lag. A year that is absent,
    or has a NaN, is a gap. Any units will do, and the results are in the same ones.

    With S for SSB and R for recruits, the built-in curves are:

    - "beverton-holt": R = exp(α) S / (1 + βS).
    - "ricker": R = exp(α) S exp(−βS).
    - "shepherd": R = exp(α) S / (1 + (βS)^γ), with γ from 0.2 to 10.
    - "hockey-stick": R rises with the slope exp(α), and levels off in a rounded bend at S = 1/β.

    Args:
        curve: The name of a built-in curve, or a `Curve` of your own.
        regimes: The number of regimes, from 1 to 10, for `fit`, `fit_batch` and `sample`.
        errors: With "lognormal", the curve is the median of R, and `sigma` is the standard
            deviation of log R. With "gamma", the curve is the mean of R, and `sigma` is its
            coefficient of variation.
        autocorrelated: Whether the errors of log R are AR(1), with one `phi` for all regimes.
            `sigma` is then the standard deviation of the innovations. It needs lognormal errors.
        switching: The names of the parameters that differ by regime, such as `["alpha"]`. By
            default the curve's parameters and `sigma` do, and the covariates' effects do not.
        initial: The distribution of the first year's regime. "free" estimates it, "stationary"
            takes the chain's long-run shares, and a probability for each regime fixes it.
        covariates: The columns that act on log R, as names or as a dict of their lags in years.
            With `{"sst": 1}`, each year takes the value of the year before, and the covariate is
            named `sst_lag1` in the results.
        transition_covariates: The columns that act on the log odds of each shift against staying,
            in the same forms. A year's value acts on the step into that year.
        forbidden: The (from, to) steps between regimes that cannot happen, counted from 1.
        one_way: Whether the chain starts in regime 1, and can only stay or step to the next.
        min_sigma: The floor of `sigma`. An optimum with a regime on it is degenerate, and a fit
            passes over it for the best optimum that is not.
        min_years: An optimum is also degenerate if a regime is expected to hold fewer of the
            observed years than this.
        drift: Whether the level may also drift within the regimes, as a penalised smooth of the
            year that all of them share. Or give a formula of the year, such as `"~ year"`. It
            serves `fit` and `compare`, and a forecast holds it at its last value.

    Example:
        The example stock is simulated, with a fall in productivity in 1998.

        >>> import hmjax
        >>> stock = hmjax.example("recruitment")
        >>> model = hmjax.Recruitment()
        >>> outlook = model.outlook(stock)
        >>> outlook.change, outlook.abrupt
        ('lasting', 1998)
        >>> fit = model.fit(stock)
        >>> print(fit.estimates["alpha"].round(1), fit.shifts)
        [0.4 1.4] [1998]
    """

    fit_type = RecruitmentFit
    drift: str | None = None

    def __init__(
        self,
        curve: str | Curve = defaults.CURVE,
        regimes: int = defaults.REGIMES,
        *,
        errors: str = defaults.RECRUITMENT_ERRORS,
        autocorrelated: bool = False,
        switching: Iterable[str] | None = None,
        initial: str | Sequence[float] = defaults.INITIAL,
        covariates: series.Covariates = (),
        transition_covariates: series.Covariates = (),
        forbidden: Iterable[tuple[int, int]] = (),
        one_way: bool = False,
        min_sigma: float = defaults.MIN_SIGMA,
        min_years: float = defaults.MIN_YEARS,
        drift: bool | str = False,
    ) -> None:
        self.drift = drifting.formula_of(drift)
        if autocorrelated and errors == "gamma":
            raise InputError("AR(1) errors are lognormal. Leave out gamma, or the autocorrelation.")
        self.covariates = series.covariates_of(covariates)
        self.transition_covariates = series.covariates_of(transition_covariates)
        names = tuple(one.name for one in self.covariates)
        common = (
            choice("errors", errors, ERRORS),
            checked_floor(min_sigma),
            bool(autocorrelated),
            names,
        )
        effects = [effect(name) for name in names]
        if isinstance(curve, Curve):
            shared = _shared([*curve.parameters, "sigma"], effects, switching)
            emission: RecruitmentEmission = Custom(*common, curve)
        else:
            if callable(curve):
                raise InputError("Give your own curve as hmjax.Curve(function, parameters).")
            shape = choice("curve", curve, CURVES)
            shared = _shared(["alpha", *shape.parameters, "sigma"], effects, switching)
            if shape == Shepherd() and "beta" in shared and "gamma" not in shared:
                shape = ShepherdSharedBeta()
            true_alpha = "alpha" in shared and not shared >= set(shape.parameters)
            emission = BuiltIn(*common, shape, true_alpha)
        drivers = [one.name for one in self.transition_covariates]
        super().__init__(
            emission,
            None,
            regimes,
            shared=shared,
            initial=initial,
            transition_covariates=drivers,
            forbidden=forbidden,
            one_way=one_way,
            min_years=min_years,
        )

    @property
    def every_covariate(self) -> tuple[series.Covariate, ...]:
        """The covariates of the curve and then those of the chain, as (column, lag) pairs."""
        return tuple(dict.fromkeys(self.covariates + self.transition_covariates))

    def outlook(self, data: Data, *, keep_outliers: bool = False) -> Outlook:
        """How far from usual is productivity now, and how much of that will last?

        It uses the model's curve and the covariates on it, with errors on the log scale whatever
        `errors` says. It fits no Markov regimes, and with a built-in curve it compiles nothing.

        Args:
            data: One stock's frame. A dict of frames is several stocks, whose outlook is that of
                the mean of their residuals.
            keep_outliers: Whether to use a year that is far out of line. It is named either way.

        Returns:
            The recent level, the levels to expect, and whether a change is lasting or abrupt.
        """
        named: Mapping[Any, Frame] = data if isinstance(data, Mapping) else {None: data}
        stocks = {n: self._stock(one, n).screened(keep_outliers) for n, one in named.items()}
        outliers = [
            one if name is None else one._replace(quantity=f"{name}'s {one.quantity}")
            for name, stock in stocks.items()
            for one in stock.outliers or ()
        ]
        model, warnings = self._outlook_model(stocks), []
        if None in stocks and (smooth := with_smooth_ssb(stocks[None])) is not None:
            ratio, other = (
                np.exp(one.period(1, 5).quantile(0.5))
                for one in (model, self._outlook_model({None: smooth}))
            )
            warnings += [
                "SSB has collapsed and is noisy. If that noise is error, it flattens the curve, "
                "and low SSB can pass for low productivity. With SSB smoothed over five years, "
                f"expect {times(other)} times the average, and not {times(ratio)}."
            ] * bool(abs(np.log(other / ratio)) > _SMOOTHING_MATTERS)
        return Outlook.of(model, outliers, warnings, is_shared=None not in stocks)

    def _outlook_model(self, stocks: Mapping[Any, Stock]) -> OutlookModel:
        data = stocks.get(None, stocks)
        plain = self._without_covariates().suited_to(data)
        covariates = covariate_values([*stocks.values()], self.covariates)
        return OutlookModel.of(plain.yearly_series(plain.rows_of(data), fineness=1), covariates)

    def _without_covariates(self) -> Self:
        assert isinstance(self.emission, RecruitmentEmission)
        plain = self.with_emission(replace(self.emission, covariates=())).with_chain(Chain(1))
        plain.covariates = plain.transition_covariates = plain.terms = ()
        plain.drift = None
        return plain

    def finding(self, data: Data, *, seed: int = defaults.SEED) -> Finding:
        """Test for a change point in productivity, allowing for autocorrelation.

        It uses the model's curve and the covariates on it, with AR(1) errors on the log scale
        whatever `errors` says. It fits no Markov regimes.

        Args:
            data: One stock's frame. A dict of frames is several stocks, which are tested on the
                mean of their residuals.
            seed: The seed of the series that the test simulates.

        Returns:
            The answer in words and numbers, with the year and size of each shift.
        """
        model = self.suited_to(data)
        return find(model.yearly_series(model.rows_of(data)), seed)

    def forecast(
        self,
        data: Frame,
        years: int = 10,
        *,
        ssb: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        method: str = "averaged",
    ) -> AveragedForecast:
        """Forecast recruits year by year, with the error in the fit.

        The forecast of the Markov regimes, which takes the estimates as known, is
        `RecruitmentFit.forecast`.

        Args:
            data: One stock's frame.
            years: How many years ahead, up to 1,000.
            ssb: The parents' SSB, as one value or one for each year ahead. By default it is the
                data's where that is known, and then the latest.
            covariates: By name, the values that act in those years, as one value or one a year. Any
                other covariate stays at its mean, or for the outlook is itself forecast.
            method: "outlook" for the model of `outlook`, which scores best on real stocks, or
                "averaged" for an average over no change, AR(1) errors and shifts of level.

        Returns:
            The distribution of recruits in each year ahead.
        """
        if isinstance(data, Mapping):
            raise InputError("A forecast of recruits needs one stock, and this is a dict of them.")
        stock, given = self._stock(data, None), covariates or {}
        if by_outlook := choice("method", method, {"averaged": False, "outlook": True}):
            said, stock = stock.outliers or (), stock.screened()
        model = self._without_covariates() if by_outlook else self
        rows, names = model.rows_of(stock), [one.name for one in model.every_covariate]
        ahead = lengthened(rows, years, names, {} if by_outlook else given)
        future_ssb = (
            stock.coming_ssb(years)
            if ssb is None
            else per_year("ssb", in_years_ahead(ssb, rows, years), years)
        )
        ahead["ssb"][0, -years:] = positive_values("ssb", future_ssb) / ahead["median_ssb"]

        seen, future = np.flatnonzero(rows["observed"][0]), rows["length"][0] + np.arange(years)
        whole = model._stock_series(rows, ahead, np.append(seen, future), 1 if by_outlook else 3)
        known, wanted = map(whole.part, np.split(np.arange(len(whole)), [len(seen)]))
        known = yearly.without_exact_years(known, rows["ssb"][0, seen])
        notes = [*known.notes, *[yearly.ALL_EXACT] * known.is_exact]
        if ssb is None:
            notes.append(_assumed_ssb(future_ssb))
        if unset := [one.name for one in self.covariates if one.name not in given]:
            how = "Forecast where not known" if by_outlook else "Held at the mean"
            notes.append(f"{how}: {', '.join(unset)}.")
        index = pd.Index(wanted.years, name="year")
        if not by_outlook:
            logs = averaged(known, wanted)
            return AveragedForecast(index, tuple(logs), self.emission.quantity, " ".join(notes))
        values = covariate_values([stock], self.covariates)
        for name, own in given.items():
            choice("covariate", name, {one.name: one for one in self.every_covariate})
            if name in values:
                coming = pd.Series(per_year(name, in_years_ahead(own, rows, years), years), index)
                values[name] = coming.combine_first(values[name])
        logs = OutlookModel.of(known, values).forecast(wanted)
        notes = [*(one.sentence for one in stock.outliers or () if one not in said), *notes]
        return AveragedForecast(index, tuple(logs), self.emission.quantity, " ".join(notes))

    def fit(  # type: ignore[override]
        self, data: Data, *, starts: int | None = None, seed: int = defaults.SEED
    ) -> RecruitmentFit:
        """Fit the model by maximum likelihood, from many starts.

        Args:
            data: One stock's frame. A dict of up to 20 frames is several stocks that share one path
                of regimes, each with its own curves.
            starts: The number of starts. By default there are 512, or 4 for one regime.
            seed: The seed of the starts.

        Returns:
            The best optimum that is not degenerate, if there is one. Check its `status`.
        """
        model = self.suited_to(data)
        rows = model.rows_of(data)
        working = model.search(rows, starts=starts, seed=seed, options=options_for_one(rows))
        return RecruitmentFit.from_batch(RegimeBatch.of(model, rows, working), 0)

    def fit_batch(  # type: ignore[override]
        self,
        ssb: ArrayLike,
        recruits: ArrayLike,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        starts: int | None = None,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> RegimeBatch:
        """Fit many series, each on its own, in one batch.

        Args:
            ssb: (series, year) spawning biomass. NaN marks gaps and pads short series.
            recruits: (series, year) recruits, each in the column of the SSB that spawned them.
            covariates: For each of the model's covariates, by name, the (series, year) or (year,)
                values that act in each year. They must be lagged already.
            starts: The number of starts for each series, as for `fit`.
            seed: The seed of the starts.
            progress: A function that is called with the share of the work done, from 0 to 1.

        Returns:
            The fits, as arrays whose first axis is the series. Their years count from 0.
        """
        drifting.refuse(self, "fit_batch")
        rows, given = series.batch_rows(ssb, recruits), covariates or {}
        if set(given) != (names := {one.name for one in self.every_covariate}):
            raise InputError(f"covariates must have the keys {sorted(names)}; got {sorted(given)}.")
        for name, values in given.items():
            array, shape = np.asarray(values, float), rows["ssb"].shape
            if array.shape not in (shape, shape[1:]) or not (np.ptp(array, axis=-1) > 0).all():
                raise InputError(f"{name} must have a number for every year, and must vary.")
            rows |= covariate_rows(name, np.broadcast_to(array, shape))
        return self.fit_rows(rows, starts=starts, seed=seed, progress=progress)

    def sample(
        self,
        data: Frame,
        *,
        priors: str | Mapping[str, Any] = defaults.PRIORS,
        progress: Progress = None,
        **sampling: Any,
    ) -> RecruitmentPosterior:
        """Draw the posterior of one stock's model by NUTS, with the regimes summed out.

        The model may have up to five regimes, and no `transition_covariates`. Chains that have not
        converged get a warning.

        Args:
            data: One stock's frame.
            priors: "weak" for priors that are free of units, or "munch" for those of Munch et al.,
                which are for the Shepherd curve. A dict puts your own in the place of weak ones.
                Its keys are reported quantities, or `stay` for the probability of staying in a
                regime. Each value is a log density in the data's units, or text such as
                "lognormal(0.4, 0.3)". A `Curve` of your own needs one for each of its parameters.
            progress: A function that is called with the share of the work done, from 0 to 1.
            **sampling: `chains`, `draws`, `warmup`, `target_accept` and `seed`, as for
                `hmjax.sample`. Here the defaults are 8 chains of 2,000 draws, and a `target_accept`
                of 0.95.

        Returns:
            The draws, each year's regime probabilities, and predictions of recruits.
        """
        drifting.refuse(self, "sample")
        rows, how = self.rows_of(self._stock(data, None)), options_of(Sampling, SAMPLING | sampling)
        (posterior,) = sample_rows(self, rows, priors, how, progress)
        warn("The posterior", posterior.warnings)
        return posterior

    def rows_of(self, data: Data, like: Named | None = None) -> Rows:
        """Stocks as padded arrays, from the first year and in the units of `like`."""
        several = isinstance(data, Mapping)
        named: Mapping[Any, Frame] = data if isinstance(data, Mapping) else {None: data}
        stocks = [self._stock(one, name) for name, one in named.items()]
        spans = [series.covered_years(stock, self.every_covariate) for stock in stocks]
        years = range(min(span.start for span in spans), max(span.stop for span in spans))
        if like is not None:
            if years.start < (first := int(like["first_year"][0])):
                raise InputError(f"The fitted chain starts in {first}. Leave out the years before.")
            years = range(first, years.stop)
        members = []
        likes: Any = (
            self.emission.split(like) if like and isinstance(self.emission, Joint) else None
        )
        for stock, span, own in zip(stocks, spans, likes or [like] * len(stocks), strict=True):
            rows = series.stock_rows(stock.during(span), years, own)
            for one in self.covariates:
                rows |= series.covariate_columns(one, [stock], years, rows["observed"][0] > 0, own)
            members.append(rows)
        rows = joint_rows(members) if several else members[0]
        column = np.arange(rows["observed"].shape[1])
        for one in self.transition_covariates:
            rows |= series.covariate_columns(one, stocks, years, column < len(years), like)
        return drifting.with_design(self.terms, rows, like)

    def yearly_series(self, rows: Rows, fineness: int = 3) -> YearlySeries:
        """Log recruits and the curves of one stock, or what the stocks on one path share."""
        if isinstance(self.emission, Joint):
            each = self.with_emission(self.emission.each)
            members = [each.yearly_series(member, fineness) for member in self.emission.split(rows)]
            return yearly.shared_series(members, self.emission.names)
        seen = np.flatnonzero(rows["observed"][0])
        series = self._stock_series(rows, rows, seen, fineness)
        return yearly.without_exact_years(series, rows["ssb"][0, seen])

    def _stock_series(self, known: Rows, rows: Rows, places: Ints, fineness: int) -> YearlySeries:
        """`rows` at these `places`. A user's curve is first fitted to the `known` ones."""
        emission, fitted = self.emission, None
        assert isinstance(emission, RecruitmentEmission)
        if isinstance(emission, Custom):
            one_regime = self.with_regimes(1).with_emission(emission.with_autocorrelation())
            one_regime.terms = ()
            fit = one_regime.search(known, options=options_for_one(known))[0]
            if not np.isfinite(fit.values).all():
                raise InputError(f"With one regime, the fit of your curve is {fit.message}")
            fitted = take(fit.estimates, 0)
        return yearly.stock_series(emission, rows, places, fitted, fineness)

    def _named_rows(self, data: Frame, name: object) -> Rows:
        return self.rows_of(self._stock(data, name))

    def suited_to(self, data: Data) -> Self:
        """The model with any curve of the user's as it is now. A dict of stocks shares a path."""
        model, emission = self, self.emission
        if isinstance(emission, Custom) and not is_debugging():
            model = self.with_emission(
                emission := replace(emission, curve=emission.curve.as_traced())
            )
        if not isinstance(data, Mapping):
            return drifting.suited(model, data, LEVEL, 0.5)
        drifting.refuse(self, "several stocks")
        size = whole_number("The number of stocks that share regimes", len(data), 1, MOST_SHARING)
        return self.with_emission(Joint(emission, size, tuple(map(str, data))))

    def _stock(self, data: Frame, name: object) -> Stock:
        source = "The data frame" if name is None else str(name)
        return stock_of(data, source, covariates=[one.column for one in self.every_covariate])


def _shared(usual: list[str], effects: list[str], switching: Iterable[str] | None) -> set[str]:
    """The parameters that do not switch. By default those are the covariates' `effects`."""
    if switching is None:
        return set(effects)
    names, chosen = usual + effects, [switching] if isinstance(switching, str) else list(switching)
    for name in chosen:
        choice("parameter to switch", name, dict.fromkeys(names))
    if not chosen:
        raise InputError(f"At least one parameter must switch. Choose from {', '.join(names)}.")
    return set(names) - set(chosen)


def _assumed_ssb(future_ssb: Floats) -> str:
    """The sentence that tells which SSB a forecast took, where the user gave none."""
    changes = np.flatnonzero(np.diff(future_ssb, prepend=np.nan))
    values = ", ".join(f"{ssb:,.7g}" for ssb in future_ssb[: changes[-1] + 1])
    return f"The parents' SSB is {values}, from the data, and stays there after that."
