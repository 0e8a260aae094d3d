"""A recommendation in sentences: the advice, its reason, its assumptions and its doubts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import Outcome
from hmjax.advice.population.resampling import yearly_f
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.by_outlook import HELD_YEARS
from hmjax.advice.recommended.points import YEARS_AT_FMSY, lowest_present_ssb
from hmjax.advice.settings import LONG_TERM, OUTLOOK, RECENT, SHIFT, TEST
from hmjax.io.biology_tables import EVERY_YEAR
from hmjax.io.tables.rows import spans
from hmjax.outlook.posterior import FEWEST_YEARS

CURVE_TITLES = {"beverton-holt": "Beverton-Holt", "ricker": "Ricker", "shepherd": "Shepherd"}

_LIMITS = {"Blim": "blim", "Bpa": "bpa", "MSY Btrigger": "btrigger"}
_DIFFERS = 0.1
_FEW_YEARS_OF_A_REGIME = 10
_CLOSE = 0.05
"""An SSB within this share of a limit is not surely on one side of it."""
_FEW_YEARS = 20


def curve_title(name: str) -> str:
    return CURVE_TITLES.get(name, name.replace("-", " "))


def rounded(value: float) -> str:
    """To three figures, which is all that the data bear."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else "no limit"
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= value < 1e13 else f"{value:.3g}"


def amount(value: float, unit: str | None) -> str:
    return f"{rounded(value)} {unit}" if unit else rounded(value)


def sentence(basis: Basis, status: Outcome, points: pd.Series, f01: float) -> str:
    """The advice in words, or why there is no MSY and what to use instead."""
    unit, years = basis.how.ssb_unit, basis.past_years.of_biology
    fallback = f"F0.1 is {rounded(f01)}{f', with the biology of {spans(years)}' if years else ''}."
    if status == Outcome.NO_FIT:
        return f"No MSY: a curve needs {FEWEST_YEARS} years with data. {fallback}"
    if status != Outcome.OK:
        text = f"No MSY. {status.remedy}"
        if points["f_advised"] >= 0:
            return f"{text} F must stay under {rounded(points['f_advised'])}, for 5% risk."
        return text if status == Outcome.CANNOT_REPLACE else f"{text} {fallback}"
    fmsy, advised = rounded(points["fmsy"]), rounded(points["f_advised"])
    blim = amount(points["blim"], unit)
    if points["f_advised"] == 0:
        return (
            f"Recommended: no fishing. Even unfished, SSB is under Blim ({blim}) in "
            f"{points['risk']:.1%} of future years, so no F has 5% risk. FMSY would be {fmsy}."
        )
    trigger = amount(points["btrigger"], unit)
    rule = f", reduced when SSB is under {trigger}" if points["btrigger"] > 0 else ""
    outcome = (
        f"for a long-term yield of {amount(points['yield_advised'], basis.catch_unit)}. F from "
        f"{rounded(points['f_lower'])} to {rounded(points['f_upper'])} gives 95% of that"
    )
    if points["f_advised"] < points["fmsy"]:
        return f"Recommended: F = {advised}{rule}, {outcome}. FMSY ({fmsy}) has over 5% risk."
    return f"Recommended: FMSY = {fmsy}{rule}, {outcome}."


def position(basis: Basis, points: pd.Series) -> str:
    """Where the last SSB is among the limits, in two or three words."""
    known = basis.cohorts.ssb[~np.isnan(basis.cohorts.ssb)]
    if not len(known) or np.isnan(points["blim"]):
        return "no Blim"
    under = [title for title, name in _LIMITS.items() if known[-1] < points[name]]
    return f"under {under[0]}" if under else "over Bpa and MSY Btrigger"


def standing(basis: Basis, points: pd.Series) -> str:
    """Where the stock is now."""
    cohorts, said = basis.cohorts, []
    known = pd.Series(cohorts.ssb, cohorts.years).dropna()
    if len(known) and np.isfinite(points["blim"]):
        ssb, where = known.iloc[-1], position(basis, points)
        close = [title for title, name in _LIMITS.items() if abs(ssb - points[name]) < _CLOSE * ssb]
        if close:
            where += f" (within {_CLOSE:.0%} of {close[0]}, so it could be on either side)"
        said.append(f"SSB in {known.index[-1]} was {amount(ssb, basis.how.ssb_unit)}, {where}.")
    fishing = yearly_f(cohorts.biology).drop(EVERY_YEAR, errors="ignore")
    fishing = fishing.loc[: cohorts.years[-1]].dropna()
    if len(fishing) and np.isfinite(points["f_advised"]):
        side = "over" if fishing.iloc[-1] > points["f_advised"] else "not over"
        year, f = fishing.index[-1], rounded(fishing.iloc[-1])
        said.append(f"F in {year} was {f}, {side} the F advised.")
    return " ".join(said)


def if_it_shifted(other: Basis, points: pd.Series) -> str:
    """The points of the basis that a borderline test all but chose."""
    msy, blim = amount(points["msy"], other.catch_unit), amount(points["blim"], other.how.ssb_unit)
    return (
        f"The test is borderline. If productivity did shift in {other.shifts[-1].year}, the F "
        f"advised is {rounded(points['f_advised'])}, MSY is {msy} and Blim is {blim}."
    )


def title_of(basis: Basis) -> str:
    """The assumption in a word or two."""
    if basis.assumption == RECENT:
        return f"{basis.pairs.years[0]}-{basis.pairs.years[-1]}"
    if basis.assumption == SHIFT:
        return f"shift in {basis.shifts[-1].year}"
    return {LONG_TERM: "long term", TEST: "the test"}.get(basis.assumption, basis.assumption)


def level_of(basis: Basis) -> str:
    """The productivity that is assumed, as a noun."""
    years = basis.pairs.years
    if basis.assumption == OUTLOOK:
        return f"the level that the outlook expects in {years[-1] + 1}-{years[-1] + HELD_YEARS}"
    if basis.recurs:
        return "today's Markov regime"
    if basis.shifts:
        return f"the level since {basis.shifts[-1].year}"
    return f"the level of {years[0]}-{years[-1]}"


def reason(basis: Basis) -> str:
    """How the points follow from what is assumed."""
    level = f"they hold productivity at {level_of(basis)}"
    if basis.recurs:
        level = "they let productivity switch between two Markov regimes"
    elif basis.assumption == TEST and not basis.how.ignore_shift:
        level = f"the change-point test finds {'a' if basis.shifts else 'no'} shift, so {level}"
    if basis.assumption != OUTLOOK:
        level += ", as asked, and so do not follow the outlook"
    weights = basis.weights["weight"].sort_values(ascending=False)
    curves = f"follow the {curve_title(weights.index[0])} curve"
    if len(weights) > 1:
        shares = ", ".join(f"{curve_title(name)} {share:.0%}" for name, share in weights.items())
        curves = f"average the curves by their fit ({shares})"
    return f"Why these points: {level}. They {curves}."


def assumptions(basis: Basis, points: pd.DataFrame) -> dict[str, str]:
    """A sentence on each assumption of the projection. `population.checks` has the data's."""
    return {
        "Biology": _biology(basis),
        "F": _fishing(basis),
        "Recruits": _recruits(basis),
        "Yield": _yield(basis),
        "Blim": _blim(basis),
    } | ({"Bpa, Btrigger": _precaution(basis, points["estimate"])} if basis.bpa > 0 else {})


def _resampled(years: Sequence[int], constant: bool, given: bool) -> str:
    if not years:
        return "as given, the same in every year"
    how = "the mean of" if constant else "resampled from"
    return f"{how} {spans(years)}" + (", by default" * (not given))


def _biology(basis: Basis) -> str:
    biology, years = basis.cohorts.biology, basis.past_years.of_biology
    how = _resampled(years, basis.how.constant_biology, biology.reading.years is not None)
    timing = biology.table[["F_before_spawning", "M_before_spawning"]].any(axis=None)
    when = "spawning time" if timing else "the start of the year"
    return f"Weights, maturity and M at ages {spans(biology.ages)} are {how}. SSB is at {when}."


def _fishing(basis: Basis) -> str:
    biology, how = basis.cohorts.biology, basis.how
    given = (biology.reading.selectivity_years or biology.reading.years) is not None
    pattern = _resampled(basis.past_years.of_selectivity, how.constant_selectivity, given)
    meaning = next(note for note in biology.notes if note.startswith("F is "))
    error = f"an sd of {how.error_sd:.3g} and autocorrelation {how.advice_phi:g}"
    text = f"{meaning} Selectivity is {pattern}. Log F misses its target with {error}."
    return text + f" The trigger reads log SSB with an sd of {how.ssb_cv:g}." * bool(how.ssb_cv)


def _recruits(basis: Basis) -> str:
    how, draws = basis.how, basis.draws
    below, above = how.recruit_limits
    cut = f"{below:g}" if below == above else f"{below:g} (below) and {above:g} (above)"
    text = (
        f"Fitted to {spans(basis.pairs.years)}. In the median run, log recruits vary about the "
        f"level with an sd of {np.median(draws.sd):.2f} and autocorrelation "
        f"{np.median(draws.phi):.2f}, cut at {cut} sds, "
        f"{'with' if how.bias_correct else 'without'} a bias correction."
    )
    if basis.measurement_sd:
        text += f" An sd of {basis.measurement_sd:.2g} is left out, as error of measurement."
    return text


def _yield(basis: Basis) -> str:
    how = basis.how
    trimmed = f", less the {how.trim_yield:.0%} at each end" * bool(how.trim_yield)
    what = "catch, all taken as landed"
    if basis.life.landed_weight is not None:
        what = "landings; discards die, and are no yield"
    return f"The {how.average} of long-term {what}{trimmed}."


def _blim(basis: Basis) -> str:
    if basis.how.blim:
        return "As given."
    if basis.corner is None:
        return "None: the hockey stick has no corner in the SSB seen."
    text = "The corner of the hockey stick" + ", with a level for each regime" * bool(basis.shifts)
    if basis.assumption == OUTLOOK:
        text += ", allowing for a step as far as there is evidence of one"
    if np.isclose(basis.blim, basis.every_pair.ssb.min()):
        text = "The lowest SSB seen, since recruitment was no poorer there than at higher SSB"
    for errors, corner in basis.corners.items():
        if corner is None:
            text += f". With {errors} errors there would be no corner"
        elif corner.ssb < (1 - _DIFFERS) * basis.blim:
            lower = amount(corner.ssb, basis.how.ssb_unit)
            text += f". With {errors} errors it would be {lower}, and we take the higher"
    return f"{text}. Risks take it as known."


def _precaution(basis: Basis, points: pd.Series) -> str:
    how = basis.how
    bpa = "as given" if how.bpa else f"Blim × exp(1.645 × {how.bpa_sd:g})"
    if how.btrigger is not None:
        trigger = "as given"
    elif points["btrigger"] > points["bpa"]:
        trigger = "the 5th percentile of SSB at FMSY"
        if points["btrigger"] == how.present_btrigger:
            trigger = "the present one, which ICES's steps do not raise"
        elif points["btrigger"] == lowest_present_ssb(basis):
            trigger = "the 5th percentile of the last SSB, which is under that of SSB at FMSY"
        trigger += f". It is over Bpa since F has been at or under FMSY for {YEARS_AT_FMSY} years"
    else:
        trigger = "Bpa"
    return f"Bpa is {bpa}, and MSY Btrigger is {trigger}."


def warnings(basis: Basis, points: pd.DataFrame, is_unbounded: bool) -> list[str]:
    """Sentences on what is doubtful in a recommendation that has an MSY."""
    found, estimates, unit = [], points["estimate"], basis.how.ssb_unit
    if np.isnan(estimates["blim"]):
        found.append(
            "Recruitment rises over all the SSB seen, so there is no Blim, and FMSY has not been "
            "checked for its risk. Pass --blim."
        )
    elif not basis.how.blim and basis.corners["independent"] is None:
        found.append(
            "By least squares, recruitment rises over all the SSB seen. Blim rests on "
            "autocorrelation explaining that rise, and may be far too low. Consider --blim."
        )
    if len(basis.pairs.years) < _FEW_YEARS:
        found.append(
            f"Only {len(basis.pairs.years)} years have SSB and recruits. That is too few to show "
            "a curve or Blim: take these points as a first guess."
        )
    has_shifted = bool(basis.shifts) and not basis.recurs
    first = basis.shifts[-1].year if has_shifted else basis.pairs.years[0]
    ssb = basis.pairs.ssb[basis.pairs.years >= first]
    if is_unbounded:
        found.append(
            "Recruits in proportion to SSB fit about as well as any curve, so MSY and BMSY have "
            "no upper limit. Do not rely on those two, or on the long-term yield."
        )
    elif estimates["bmsy"] > ssb.max():
        found.append(
            f"The recommended BMSY is above any SSB behind the recruits since {first} (at most "
            f"{amount(ssb.max(), unit)}), so it and MSY are extrapolated."
        )
    if has_shifted and len(ssb) < _FEW_YEARS_OF_A_REGIME:
        found.append(
            f"The present level rests on the last {len(ssb)} year classes, which an assessment "
            "knows least well. Compare the long term."
        )
    if basis.outlook and basis.outlook.model.series.is_exact:
        found.append("The recruits have no noise, so limits and risks are far too small.")
    if points.loc["fmsy", "mc"] > 0.05 * estimates["fmsy"]:
        found.append("The Monte Carlo error of FMSY is over 5%: raise --replicates.")
    return found
