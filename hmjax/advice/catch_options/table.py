"""`catch_options`: next year's catch, with the table that a working group sets beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.catch_options import recruits
from hmjax.advice.catch_options.assessed import Assessed, assessed_of
from hmjax.advice.catch_options.forecast import Errors, Forecast, Outcome
from hmjax.advice.catch_options.points import reference_points
from hmjax.advice.catch_options.settings import F_POINTS, OUTLOOK, ForecastSettings
from hmjax.advice.population.checks import IN_EGGS
from hmjax.advice.population.projection import MOST_QUOTA_F
from hmjax.advice.recommended.words import rounded
from hmjax.display import Shown
from hmjax.errors import InputError, options_of
from hmjax.io.biology import BiologyReading
from hmjax.io.tables.rows import spans
from hmjax.outlook.posterior import FEWEST_YEARS

MSY_APPROACH = "MSY approach"
TITLES = {"fmsy": "FMSY", "f_lower": "FMSY lower", "f_upper": "FMSY upper", "fpa": "Fpa"}
TITLES |= {"blim": "Blim", "bpa": "Bpa", "btrigger": "MSY Btrigger"}

_DRAWS = 4000
_OTHER_UNIT = 300.0
_READING = {one.name for one in fields(BiologyReading)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CatchOptions(Shown):
    """Next year's catch and the other options, as `catch_options` returns them.

    Attributes:
        year: The advice year. The intermediate year is the one before.
        options: A data frame with a row for each `basis`, of which the first is the advice. It has
            the `catch`, `landings`, `discards` and `f` of `year`, its `ssb`, and `ssb_next` of the
            year after. `ssb_change` is from one to the other. `advice_change` is from the last
            advice if that is known, and `catch_change` from the intermediate year's catch. `risk`
            is the probability that SSB is under Blim in the year after, if that catch is taken.
        intermediate: The intermediate `year`, with its `f`, `catch`, `landings` and `ssb`.
        recruits: The recruits of those three years, by year.
        points: The reference points by name, with NaN for one that is not known.
        sentence: The advice in one line.
        assumptions: Sentences on the intermediate year, recruits, biology, points and risk.
        warnings: Sentences on what is doubtful.
        assessed: The assessment's numbers, F and biology.
    """

    year: int
    options: pd.DataFrame
    intermediate: Mapping[str, float]
    recruits: pd.Series
    points: Mapping[str, float]
    sentence: str
    assumptions: Sequence[str]
    warnings: Sequence[str]
    assessed: Assessed

    @property
    def catch(self) -> float:
        """The catch that is advised for `year`."""
        return float(self.options["catch"].iloc[0])

    def record(self) -> dict[str, Any]:
        """The options as a dict, with the keys that `hmjax advice --json` prints."""
        return {
            "sentence": self.sentence,
            "year": self.year,
            "catch": self.catch,
            "options": self.options.reset_index().to_dict("records"),
            "intermediate": dict(self.intermediate),
            "recruits": self.recruits.reset_index().to_dict("records"),
            "points": dict(self.points),
            "assumptions": list(self.assumptions),
        }

    def _parts(self) -> list[object]:
        return [self.sentence, self.options, *self.assumptions, *self.warnings]


def catch_options(source: Any, **settings: Any) -> CatchOptions:
    """Next year's catch by the advice rule of ICES, and the table of other options.

    The year after the last catch is the intermediate year, and the advice is for the year after
    that. Every figure but the risk follows from the estimates by Baranov's equation.

    Args:
        source: A fit of `CatchAtAge` or of `Assessment`, or a folder that `hmjax assess` wrote. Or
            another program's results, as `read_biology` takes them, with N and F by year and age.
        **settings: Any attributes of
            :class:`~hmjax.advice.catch_options.settings.ForecastSettings`, such as `fmsy`, `blim`
            and `intermediate_catch`. Options of `read_biology`, such as `f_ages`, go to it.

    Returns:
        A :class:`~hmjax.advice.catch_options.table.CatchOptions`.

    Raises:
        InputError: If the source has no numbers at age, or a setting is out of range.

    Example:
        >>> import hmjax
        >>> fit = hmjax.CatchAtAge(fbar=(2, 4)).fit(hmjax.example("catch-at-age"))  # simulated
        >>> advice = hmjax.catch_options(fit, fmsy=0.3, blim=20_000)
        >>> print(advice.year, advice.options.loc["F = 0", "catch"], advice.options.index[0])
        2022 0.0 MSY approach
    """
    reading = {name: settings.pop(name) for name in _READING & settings.keys()}
    how = options_of(ForecastSettings, settings)
    stock = assessed_of(source, BiologyReading(**reading), how.last_year)
    if stock.biology.reading.f_ages is None and (how.given((*F_POINTS, "intermediate_f")) or how.f):
        raise InputError("An F that you give needs its ages. Pass those of Fbar, as --f-ages 2-4.")
    for name, value in how.given(("intermediate_catch", "last_advice")).items():
        if 0 < value < stock.last_catch / _OTHER_UNIT:
            raise InputError(
                f"{name} is {value:g}, and the catch in {stock.last_year} was "
                f"{rounded(stock.last_catch)}. Give it in that unit, or as 0."
            )
    points = reference_points(stock, how)
    forecast, future, with_mean = _forecasts(stock, how)
    year, values = stock.last_year + 2, points.values

    advised, reason = _by_the_rule(forecast, values, how)
    rows, out_of_reach = _rows(forecast, values, how, year)
    table = _table(forecast, {MSY_APPROACH: advised} | rows, values["blim"], how.previous)
    of_recruits = f"Recruits of {spans(future.index)} are {future.attrs['words']}."
    if with_mean is not None:
        other = with_mean[0].year.fished(_by_the_rule(with_mean[0], values, how)[0]).catch[0]
        of_recruits += f" With {with_mean[1]}, the advice would be {rounded(other)}."
    between = forecast.intermediate
    known = stock.numbers.iloc[:, 0].rename("recruits").reindex(range(year - 1, year + 2))
    catch = f"no more than {rounded(table['catch'].iloc[0])}" if advised else "zero"
    headline = f"By the MSY approach, the catch in {year} should be {catch}."
    return CatchOptions(
        year=year,
        options=table,
        intermediate={"year": year - 1}
        | {name: float(getattr(between, name)[0]) for name in ("f", "catch", "landings", "ssb")},
        recruits=known.fillna(future).rename_axis("year"),
        points=values,
        sentence=" ".join(filter(None, [headline, points.caveat, stock.caveat])),
        assumptions=[
            reason,
            _of_intermediate(between, how, year - 1),
            of_recruits,
            *_of_the_rest(stock, how),
            points.words,
            *[f"Out of reach at any F up to 3: {', '.join(out_of_reach)}."] * bool(out_of_reach),
        ],
        warnings=[*stock.biology.warnings, *points.warnings],
        assessed=stock,
    )


def _forecasts(
    stock: Assessed, how: ForecastSettings
) -> tuple[Forecast, pd.Series, tuple[Forecast, str] | None]:
    """The forecast and its recruits by year. Beside the outlook, that with the geometric mean."""
    random = np.random.default_rng(how.seed)
    errors = Errors.of(stock, how.ssb_sd, _DRAWS, random)
    known = stock.numbers.iloc[:, 0].loc[lambda own: own > 0]
    years = range(max(known.index[-1], stock.last_year) + 1, stock.last_year + 4)
    scores = recruits.correlated_scores(stock, len(years), _DRAWS, random)
    chosen = mean = recruits.by_mean(stock, how, scores)
    forecast, beside = Forecast.of(stock, how, errors, mean.values), None
    if how.recruits == OUTLOOK and np.isfinite(stock.stock.recruits).sum() >= FEWEST_YEARS:
        # Parents that are yet to spawn are those of the intermediate year's F, whatever the option.
        between = forecast.intermediate
        coming = [between.ssb[0], forecast.year.fished(between.f).ssb[0]]
        ssb = np.r_[stock.ssb.loc[: stock.last_year].ffill(), coming, coming[-1]]
        parents = ssb[: len(ssb) - stock.biology.ages[0]][-len(years) :]
        chosen = recruits.by_outlook(stock, parents, scores)
        beside = forecast, f"{mean.words} ({rounded(mean.values[0, 0])})"
        forecast = Forecast.of(stock, how, errors, chosen.values)
    future = pd.Series(chosen.values[0], years)
    future.attrs["words"] = f"{', '.join(map(rounded, future))}, {chosen.words}"
    return forecast, future, beside


def _by_the_rule(
    forecast: Forecast, points: Mapping[str, float], how: ForecastSettings
) -> tuple[float, str]:
    """The F of ICES's advice rule, and the reason for it."""
    year, target, trigger = forecast.year.estimate(), points["fmsy"], points["btrigger"]
    if np.isnan(target):
        raise InputError("No FMSY can be estimated for this stock. Give one with --fmsy.")
    ssb = year.fished(target).ssb[0]
    f, reason = target, f"F is FMSY ({target:.3g}), since SSB is not under MSY Btrigger."
    if ssb < trigger:
        f = target * ssb / trigger
        reason = f"F is {f:.3g}: FMSY times SSB over MSY Btrigger, since SSB is under that."
    elif how.max_change is not None and how.previous:
        catch, limits = year.fished(f).catch[0], 1 + np.array([-1, 1]) * how.max_change
        if (limited := np.clip(catch, *how.previous * limits)) != catch:
            f = year.taking(limited).f[0]
            reason = (
                f"FMSY would give {rounded(catch)}, but the change is held to {how.max_change:.0%}."
            )
    if (most := forecast.f_leaving(points["blim"])) < min(f, MOST_QUOTA_F):
        f, reason = most, f"F is {most:.3g}, which brings SSB to Blim after the advice year."
        if not most:
            reason = "Even with no catch, SSB does not reach Blim after the advice year."
    elif not target:
        reason = "In the long term no F keeps the risk of SSB under Blim to 5%, so the target is 0."
    return float(f), reason


def _rows(
    forecast: Forecast, points: Mapping[str, float], how: ForecastSettings, year: int
) -> tuple[dict[str, float], list[str]]:
    """The F of each other option by its basis, and the options that no F gives."""
    rows = {f"F = {TITLES[name]}": points[name] for name in ("fmsy", "f_lower", "f_upper")}
    rows |= {"F = 0": 0.0, "F = Fpa": points["fpa"], f"F = F{year - 1}": forecast.intermediate.f[0]}
    solved = {
        f"SSB = {TITLES[name]}": forecast.f_leaving(points[name])
        for name in ("blim", "bpa", "btrigger")
        if points[name] > 0
    }
    own = forecast.year.estimate()
    solved |= {f"Catch = {catch:,.10g}": own.taking(catch).f[0] for catch in how.catch if catch}
    reached = {basis: f for basis, f in solved.items() if 0 < f < MOST_QUOTA_F}
    rows |= reached | {f"F = {f:g}": f for f in how.f}
    known = {basis: f for basis, f in rows.items() if np.isfinite(f)}
    return known, [basis for basis in solved if basis not in reached]


def _table(
    forecast: Forecast, fs: Mapping[str, float], blim: float, previous: float | None
) -> pd.DataFrame:
    rows = []
    for f in fs.values():
        own = forecast.year.fished(f)
        catch, ssb, ssb_next = own.catch[0], own.ssb[0], forecast.next_ssb(own)[0]
        # A quota is a catch, so a stock that is smaller than we think is fished the harder.
        risk = (forecast.next_ssb(forecast.year.taking(catch))[1:] < blim).mean()
        rows.append(
            {"catch": catch, "landings": own.landings[0], "discards": catch - own.landings[0]}
            | {"f": f, "ssb": ssb, "ssb_next": ssb_next, "ssb_change": ssb_next / ssb - 1}
            | {"advice_change": catch / (previous or np.nan) - 1}
            | {"catch_change": catch / (forecast.intermediate.catch[0] or np.nan) - 1, "risk": risk}
        )
    return pd.DataFrame(rows, pd.Index(fs, name="basis"))


def _of_intermediate(between: Outcome, how: ForecastSettings, year: int) -> str:
    f, catch = f"F is {between.f[0]:.3g}", f"the catch is {rounded(between.catch[0])}"
    if how.intermediate_catch is not None:
        return f"In the intermediate year {year}, {catch} as given, and so {f}."
    source = f"as in {year - 1}" if how.intermediate_f is None else "as given"
    return f"In the intermediate year {year}, {f} {source}, and so {catch}."


def _of_the_rest(stock: Assessed, how: ForecastSettings) -> list[str]:
    ages = stock.biology.reading.f_ages
    f = "that of the most fished age" if ages is None else f"the mean of ages {ages[0]}-{ages[1]}"
    years = spans(range(stock.last_year + 1 - how.mean_years, stock.last_year + 1))
    errors = "the assessment's joint distribution of N and F"
    if stock.covariance is None:
        errors = f"an assumed error of {how.ssb_sd:g} in log N, common to all ages"
    return [
        f"Weights, maturity, M and the pattern of F are the means of {years}. F is {f}.",
        f"Risk is for the row's catch, with {errors}, and with recruits that vary.",
        *[IN_EGGS] * stock.biology.tables.in_eggs,
    ]
