"""`CatchAtAge`: the settings of the state-space model, and fitting it to a stock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.errors import InputError, choice, listed, options_of
from hmjax.fisheries.catch_at_age.declaring import Declarations, virtual_population
from hmjax.fisheries.catch_at_age.fit import CatchAtAgeFit, maximum
from hmjax.fisheries.catch_at_age.likelihood import Fleet, Structure
from hmjax.fisheries.catch_at_age.ties import Ties, labels_of
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.io.catch_at_age.folder import AgeData, read_catch_at_age
from hmjax.io.catch_at_age.settings import read_settings
from hmjax.io.formats.source import Place
from hmjax.io.tables.cells import checked_span
from hmjax.io.tables.rows import spans

RANDOM_WALK = "random-walk"
_RECRUITS = {RANDOM_WALK: None} | {name: CURVES[name] for name in ("beverton-holt", "ricker")}


@dataclass(frozen=True, kw_only=True)
class CatchSettings:
    """The settings of the catch, which `CatchAtAge` describes."""

    sd: Ties = None
    correlation: bool | Ties = False


@dataclass(frozen=True, kw_only=True)
class SurveySettings(CatchSettings):
    """Those of one survey."""

    q: Ties = None
    plus_group: bool | None = None
    biomass: str = "ssb"


@dataclass(frozen=True, kw_only=True)
class CatchAtAge:
    """A state-space assessment of catch at age and surveys, as in SAM.

    Log F at age is a random walk. Log numbers at age follow survival, with noise. Catches follow
    Baranov's equation, an index is q times the numbers at its time, and their errors are lognormal.
    N and F are random effects. With no settings, the model is SAM's default.

    `f`, `q` and each `sd` say which ages share a parameter. Give a list of spans, such as
    `["2-3", "5+"]`, in which any other age has its own. Or give SAM's key for each age.

    Attributes:
        fbar: The (first, last) ages of Fbar. By default they take the middle half of the catch.
        plus_group: Whether the last age holds all older fish too.
        f: The ages that share F. By default the last two do.
        f_sd: Those that share the standard deviation of its steps. By default all do.
        f_correlation: Of those steps over ages: "ar1", "equal" or "independent".
        n_sd: The ages that share the standard deviation of log numbers about their expectation.
            By default the recruits have one, and all older fish another.
        recruits: "random-walk", "beverton-holt" or "ricker".
        drift: Whether a curve's productivity drifts, as AR(1) at 0.9.
        catch: A dict with `sd`, which by default all ages share, and `correlation`. If that is
            true, errors are correlated between neighbouring ages. It may also be spans of the
            younger age of each pair that share a correlation.
        surveys: A dict for each survey, by name or in a list. Each may have `sd`, `correlation` and
            `q`, which by default the last two ages share. `plus_group` says that its last age holds
            the older fish. For an index of biomass, `biomass` is "ssb" or "total".
        ages: The (first, last) ages that the data must have, as a check.

    Example:
        >>> import hmjax
        >>> fit = hmjax.CatchAtAge(fbar=(2, 4)).fit(hmjax.example("catch-at-age"))  # simulated
        >>> print(fit.is_maximum, fit.by_year().loc[2020, ["fbar"]].round(1).tolist())
        True [0.4]
    """

    fbar: Sequence[int] | None = None
    plus_group: bool = True
    f: Ties = None
    f_sd: Ties = None
    f_correlation: str = "ar1"
    n_sd: Ties = None
    recruits: str = RANDOM_WALK
    drift: bool = True
    catch: Mapping[str, Any] = field(default_factory=dict)
    surveys: Mapping[str, Mapping[str, Any]] | Sequence[Mapping[str, Any]] = field(
        default_factory=dict
    )
    ages: Sequence[int] | None = None

    def __post_init__(self) -> None:
        checked_span("fbar", self.fbar)
        checked_span("ages", self.ages)
        choice("f_correlation", self.f_correlation, dict.fromkeys(["ar1", "equal", "independent"]))
        choice("model of recruits", self.recruits, _RECRUITS)
        for name in ("plus_group", "drift"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false; got {getattr(self, name)!r}.")

    @staticmethod
    def read(file: Place, **changes: Any) -> "CatchAtAge":
        """The model that a file describes.

        Args:
            file: A TOML file with any of the attributes, or SAM's `model.cfg`. A key of SAM's that
                is in use and is not supported is refused.
            **changes: Attributes to set in place of the file's.
        """
        settings = read_settings(file)
        try:
            return options_of(CatchAtAge, settings | changes)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    def fit(self, data: AgeData | Place | Mapping[str, pd.DataFrame]) -> CatchAtAgeFit:
        """Fit the model to one stock.

        Args:
            data: The result of `read_catch_at_age`, or what that takes. A file of settings in a
                folder is not read: use `CatchAtAge.read` for it.

        Returns:
            A :class:`~hmjax.fisheries.catch_at_age.fit.CatchAtAgeFit`.

        Raises:
            InputError: If the data cannot be read, or the settings do not suit them.
        """
        data = data if isinstance(data, AgeData) else read_catch_at_age(data)
        if self.ages is not None and [*self.ages] != [data.ages[0], data.ages[-1]]:
            raise InputError(
                f"The settings are for ages {self.ages[0]}-{self.ages[1]}, and the catch is of "
                f"{spans(data.ages)}. Correct one of them."
            )
        observed, (log_n, f) = _observations(data), virtual_population(data)
        declarations = self._declarations(data, observed, log_n)
        drifts = self.drift and self.recruits != RANDOM_WALK
        start = declarations.first_start(log_n, f, observed, drifts)
        found = maximum(declarations, observed, start)
        if not found.status.has_estimates and (unseen := _unseen_cohorts(observed)):
            declarations = replace(declarations, model=replace(declarations.model, unseen=unseen))
            found = maximum(declarations, observed, start)
        return CatchAtAgeFit(self, data, found, observed, declarations)

    def _declarations(self, data: AgeData, observed: Floats, log_n: Floats) -> Declarations:
        ages, fleets = data.ages, []
        groups: dict[str, Any] = {"log_q": [], "sd": [], "correlation": []}
        for k, (name, own) in enumerate(self._fleet_settings(data)):
            used = [ages[j] for j in np.flatnonzero(np.isfinite(observed[:, k]).any(0))]
            if not used:
                raise InputError(f"{name} has no value over 0. Leave it out.")
            every, last_two = [f"{used[0]}+"], [f"{used[-2:][0]}+"]
            pairs = [*range(used[0], used[-1])] if own.correlation else []
            ties = None if isinstance(own.correlation, bool) else own.correlation
            groups["sd"].append(labels_of(f"The sd of {name}", own.sd, ages, used, every))
            groups["correlation"].append(
                labels_of(f"The correlation of {name}", ties, ages[:-1], pairs, every)
            )
            fleet = Fleet(name, is_correlated=bool(pairs))
            if isinstance(own, SurveySettings):
                groups["log_q"].append(labels_of(f"The q of {name}", own.q, ages, used, last_two))
                fleets.append(_as_survey(fleet, own, data))
            else:
                groups["log_q"].append([None] * len(ages))
                fleets.append(fleet)
                fished = [*range(used[0], ages[-1] + 1)]
                if self.f and all(isinstance(key, int) for key in self.f):
                    keyed = [age for age, key in zip(ages, self.f, strict=False) if key != -1]
                    fished = sorted({*used, *keyed})
                of_f = labels_of("f", self.f, ages, fished, [f"{used[-2:][0]}+"])
                f_sd = labels_of("f_sd", self.f_sd, ages, fished, [f"{fished[0]}+"])
        f_state = pd.factorize(pd.Series(of_f, dtype=object))[0]
        groups["f_sd"] = [f_sd[[*f_state].index(state)] for state in range(f_state.max() + 1)]
        groups["n_sd"] = labels_of("n_sd", self.n_sd, ages, ages, [f"{ages[1]}+"])

        biology = {name: table.to_numpy(float) for name, table in data.biology.items()}
        spawners = (np.exp(log_n) * biology["maturity"] * biology["stock_weight"]).sum(1)
        if not spawners.all():
            raise InputError(
                f"No fish is mature and has a weight in {data.years[spawners.argmin()]}."
            )
        model = Structure(
            biology,
            tuple(fleets),
            f_state,
            self.f_correlation if f_state.max() else "independent",
            np.isin(ages, self._fbar_ages(data)),
            self.plus_group,
            _RECRUITS[self.recruits],
            ages[0],
            2.0 ** np.log2(np.median(spawners)).round(),  # so that like data share a program
        )
        return Declarations(model, groups, data.years, ages)

    def _fleet_settings(self, data: AgeData) -> list[tuple[str, CatchSettings]]:
        given, names = self.surveys, [*data.surveys]
        if not isinstance(given, Mapping):
            if len(given) != len(names):
                raise InputError(
                    f"The settings are for {len(given)} surveys, and the data have {listed(names)}."
                )
            given = dict(zip(names, given, strict=True))
        for name, own in (("catch", self.catch), *given.items()):
            if not isinstance(own, Mapping):
                raise InputError(f'The settings of {name} must be a table, such as sd = ["2+"].')
        for name in given:
            choice("survey", name, data.surveys)
        surveys = [(name, options_of(SurveySettings, given.get(name, {}))) for name in names]
        return [("Catch", options_of(CatchSettings, self.catch)), *surveys]

    def _fbar_ages(self, data: AgeData) -> list[int]:
        if self.fbar is None:
            weights = (data.catch * data.biology["catch_weight"]).sum()
            shares = (weights / weights.sum()).cumsum()
            return [*range((shares >= 0.25).idxmax(), (shares >= 0.75).idxmax() + 1)]
        first, last = self.fbar
        if not data.ages[0] <= first <= last <= data.ages[-1]:
            raise InputError(
                f"fbar is {first}-{last}, and must lie within ages {spans(data.ages)}."
            )
        return [*range(first, last + 1)]


def _as_survey(fleet: Fleet, own: SurveySettings, data: AgeData) -> Fleet:
    survey = data.surveys[fleet.name]
    if survey.is_of_biomass:
        choice("biomass", own.biomass, dict.fromkeys(["ssb", "total"]))
        return replace(fleet, time=survey.time, biomass=own.biomass)
    last = data.ages.index(survey.values.columns[-1])
    has_plus = (survey.plus_group or own.plus_group) and last < len(data.ages) - 1
    return replace(fleet, time=survey.time, plus_age=last if has_plus else None)


def _unseen_cohorts(observed: Floats) -> tuple[int, ...]:
    """The places of the first year's ages whose fish are seen only within a later plus group.

    Their numbers can go to 0 at no cost, and then the random effects have no mode.
    """
    seen = np.array(np.isfinite(observed).any(1))
    seen[1:, -1] = False
    return tuple(age for age in range(1, seen.shape[1]) if not seen.diagonal(age).any())


def _observations(data: AgeData) -> Floats:
    """(year, fleet, age): the logs of the catch and the surveys."""
    tables = [data.catch]
    for one in data.surveys.values():
        tables.append(
            one.values.set_axis(data.ages[:1], axis=1) if one.is_of_biomass else one.values
        )
    return np.log(np.stack([one.reindex(index=data.years, columns=data.ages) for one in tables], 1))
