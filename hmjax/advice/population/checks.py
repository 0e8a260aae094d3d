"""The assumptions about a stock that change its advice: each stated, and checked against the file.

The file's recruits are carried through the biology, and must give back the file's SSB. A wrong
unit, lag or age shows there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmjax.advice.population.history import Cohorts
from hmjax.advice.population.per_recruit import Life, per_recruit_points, sums
from hmjax.advice.population.resampling import yearly_f
from hmjax.errors import InputError
from hmjax.io.biology_tables import EVERY_YEAR
from hmjax.io.tables.rows import spans

IN_EGGS = (
    "SSB is spawning output, such as eggs, and catches are weights: numbers times catch weight."
)

_DOUBTFUL, _IMPOSSIBLE = 1.5, 30.0
"""Factors between the implied SSB and the file's."""
_WORTH_A_HINT, _DOUBTFUL_IF_SHORT = 1.15, 3.0
_DOUBTFUL_CATCH_WEIGHT = 1.8
"""A factor between the older ages' weights in the catch and in the stock. A pound is 2.2."""
_HEAVY_F = 1.0
_RECENT_YEARS = 10
_RESCALING_MATTERS = 1.1
_PLUS_GROUP_MATTERS = 1.05
"""A factor on SSB per recruit."""
_FITS_WORSE, _SLIGHT_MISFIT = 1.3, 0.005


class Checked(NamedTuple):
    """What `checked` found."""

    ssb_ratio: float
    """The median of the implied SSB over the file's. Without F by year, the nearest to 1 that any
    F up to 1 gives."""
    assumptions: dict[str, str]
    """A sentence on each topic."""
    warnings: list[str]


def checked(cohorts: Cohorts) -> Checked:
    """State the lag, the last age and the units, with any doubts. Impossible units are refused."""
    ratio, units, of_units = _units(cohorts)
    lag, of_lag = _lag(cohorts)
    last_age, of_last_age = _last_age(cohorts)
    if cohorts.biology.tables.in_eggs:
        units = f"{IN_EGGS} {units}"
    assumptions = {"Lag": lag, "Last age": last_age, "Units": units}
    if not np.isnan(cohorts.ssb).all():
        assumptions["Starting numbers"] = starting_point(cohorts)
        of_units += _start_misfit(cohorts, bool(of_units))
    return Checked(ratio, assumptions, [*of_lag, *of_units, *_catch_units(cohorts), *of_last_age])


def _lag(cohorts: Cohorts) -> tuple[str, list[str]]:
    """A sentence on how recruits are paired with SSB, and any warnings."""
    stock, biology, lag = cohorts.stock, cohorts.biology, cohorts.lag
    age, years_before = biology.ages[0], f"{lag} year{'s' * (lag != 1)} before"
    warnings = []
    if stock.lag:
        text = f"Recruits are of age {age}, and are paired with the SSB of {years_before}."
    else:
        text = f"Recruits are of age {age}. Each row is taken to hold them and their parents' SSB."
        if lag and not stock.is_pairing_known and stock.recruit_age is None:
            warnings.append(
                f"No lag was given, and recruits are of age {age}. If the rows are calendar years, "
                f"their parents are the SSB of {years_before}, and every point here is wrong: "
                f"pass --lag {lag}. If the rows are paired already, pass --lag 0."
            )
    if assumed := biology.ages[: biology.assumed_ages]:
        text += (
            f" The biology is incomplete at age{'s' * (len(assumed) > 1)} {spans(assumed)}: fish "
            f"there are taken as unfished and immature, with M = {biology.table['M'].iloc[0]:.3g}."
        )
    return text, warnings


def starting_point(cohorts: Cohorts) -> str:
    """Where the first projected year's numbers come from, and any intermediate year's fishing."""
    present, today = cohorts.present, cohorts.years.stop
    blank, given = [*cohorts.years[len(cohorts.recruited) :]], cohorts.biology.tables.numbers
    if given is None or present.numbers_year is None:
        source = "rebuilt from the recruits, and scaled to the last SSB"
    else:
        source = "the assessment's"
        source += f", carried on from {present.numbers_year}" * (present.numbers_year < today)
        recruits = given.get(cohorts.biology.ages[0], {})
        blank = [year for year in blank if not recruits.get(year, 0) > 0]
    text = f"The numbers at age in {today} are {source}."
    if blank:
        text += f" The recruits of {spans(blank)} are the geometric mean of the last ten years."
    return f"{text} {_intermediate_year(cohorts)}".strip()


def _intermediate_year(cohorts: Cohorts) -> str:
    """What was assumed of the fishing in the last year, if its F is unknown."""
    if not (unknown := cohorts.years_without_f):
        return ""
    f, catch = f"F = {cohorts.present.last_f:.3g}", cohorts.present.last_catch
    taken = f"a catch of {float(f'{catch:.3g}'):,.12g}"
    usual = f"as in {unknown[0] - 1}"
    if not cohorts.has_yearly_f:
        usual = "the constant F that fits the last SSB"
    text = f"The intermediate year {unknown[-1]} has no estimate of F, and is given "
    if cohorts.intermediate_catch is not None:
        text += f"{taken}, as asked, which takes {f}."
    elif cohorts.intermediate_f is not None:
        text += f"{f}, as asked, for {taken}."
    else:
        text += f"{f}, {usual}, for {taken}. --intermediate-f or --intermediate-catch sets it."
    if cohorts.has_yearly_f and len(unknown) > 1:
        text += f" F in {spans(unknown[:-1])} is unknown too, and is taken {usual}."
    return text


def with_plus_group(cohorts: Cohorts) -> Cohorts:
    biology = cohorts.biology
    return replace(
        cohorts, biology=replace(biology, reading=replace(biology.reading, plus_group=True))
    )


def plus_group_matters(cohorts: Cohorts) -> bool:
    """Whether there is none, and one would add much."""
    return not cohorts.biology.plus_group and _gain_of_a_plus_group(cohorts) >= _PLUS_GROUP_MATTERS


def _gain_of_a_plus_group(cohorts: Cohorts) -> float:
    """The factor on SSB per recruit at F0.1."""
    f01, both = (
        np.nan_to_num(per_recruit_points(cohorts.biology)["f01"]),
        (with_plus_group(cohorts), cohorts),
    )
    kept, lost = (sums(Life.of([one.biology]).state(0), f01)[1][0] for one in both)
    return float(kept / lost)


def _last_age(cohorts: Cohorts) -> tuple[str, list[str]]:
    """A sentence on the plus group, and a warning if it matters and the file may have one."""
    biology = cohorts.biology
    last = biology.ages[-1]
    if biology.plus_group:
        return f"Age {last} is a plus group: its survivors stay in it.", []
    text, gain = (
        f"All fish die after age {last}: there is no plus group.",
        _gain_of_a_plus_group(cohorts),
    )
    if gain < _PLUS_GROUP_MATTERS:
        return f"{text} One would add only {gain - 1:.0%} to SSB per recruit at F0.1.", []
    evidence = ""
    if cohorts.has_yearly_f:
        both = cohorts, with_plus_group(cohorts)
        without, kept = (np.abs(np.log(one.ssb_ratios(0.0))).mean() for one in both)
        misfits = f"{without:.0%} on average, and with one by {kept:.0%}"
        if kept > _FITS_WORSE * without + _SLIGHT_MISFIT:
            return f"{text} The file agrees: the recruits then miss its SSB by {misfits}.", []
        if without > _FITS_WORSE * kept + _SLIGHT_MISFIT:
            evidence = (
                f" The file seems to have one: without it the recruits miss its SSB by {misfits}."
            )
    warning = (
        f"Fish are taken to die after age {last}, and a plus group would add {gain - 1:.0%} to SSB "
        f"per recruit at F0.1.{evidence} If that age holds the older fish too, pass --plus-group."
    )
    return text, [] if biology.tables.marked_plus else [warning]  # the reader has said so then


def _units(cohorts: Cohorts) -> tuple[float, str, list[str]]:
    """The implied SSB over the file's, a sentence on that ratio, and any warnings."""
    if (unfished := cohorts.ssb_ratios(0.0)).empty:
        return (
            np.nan,
            "Unchecked.",
            ["The series is too short to check the biology's units against."],
        )
    ratio = float(np.clip(1, cohorts.ssb_ratios(_HEAVY_F).median(), unfished.median()))
    carried = f"Carried through the biology from age {cohorts.biology.ages[0]}, the recruits give"
    text = f"{carried} {ratio:.3g} times the SSB in the file."
    if not 1 / _IMPOSSIBLE < ratio < _IMPOSSIBLE:
        if cohorts.biology.tables.in_eggs:
            raise InputError(f"{text} Rescale the fecundity, so that they give it in its own unit.")
        scale = cohorts.biology.reading.weight_scale / 1000 ** round(np.log10(ratio) / 3)
        raise InputError(
            f"{text} Recruits times weight must be in the unit of SSB, as thousands times kg "
            f"is in tonnes. If the units differ, try --weight-scale {scale:g}."
        )
    is_short = len(cohorts.years) < len(cohorts.biology.ages)  # its old fish were born before it
    if is_short and 1 / _DOUBTFUL_IF_SHORT < ratio < _DOUBTFUL_IF_SHORT:
        return ratio, f"{text} So short a series gives only a rough check.", []
    is_doubtful = _is_far(ratio)
    if cohorts.has_yearly_f and not is_doubtful and ratio > _WORTH_A_HINT:
        text += " If the file's SSB is at spawning, pass --spawning-time."
    if not (cohorts.has_yearly_f or is_doubtful):
        text, is_doubtful = _by_implied_f(
            cohorts, unfished.index[-_RECENT_YEARS:].tolist(), carried
        )
    if not is_doubtful:
        return ratio, text, []
    warning = (
        f"{text} The reference points may be as far out. Check the unit of weight "
        "(--weight-scale), the age of recruits, the plus group and the spawning time."
    )
    return ratio, "The biology does not fit the file: see the warning.", [warning]


def _start_misfit(cohorts: Cohorts, has_doubtful_units: bool) -> list[str]:
    """Warnings that the starting numbers at age, given or rebuilt, miss the file's last SSB."""
    present, scale, warnings = cohorts.present, cohorts.scale_of_today, []
    far_out = "The first years' catches may be as far out"
    if _matters(present.misfit):
        outcome = "So they are not used" if present.numbers_year is None else far_out
        warnings.append(
            f"The assessment's numbers at age give {1 / present.misfit:.3g} times the file's SSB "
            f"in its last year. {outcome}: check their unit and years."
        )
    if present.numbers_year is None and _matters(scale) and not has_doubtful_units:
        warnings.append(
            "The starting numbers at age are carried from the recruits, and then multiplied by "
            f"{scale:.2f} to give the file's SSB in its last year. {far_out}, so set them beside "
            "your assessment's own forecast."
        )
    if warnings and scale < 1 and np.isfinite(time := cohorts.implied_spawning_time()):
        warnings[-1] += (
            f" If that SSB is at spawning, pass --spawning-time: {time:.2f} would explain it."
        )
    return warnings


def _matters(factor: float) -> bool:
    return bool(abs(np.log(factor)) > np.log(_RESCALING_MATTERS))


def _catch_units(cohorts: Cohorts) -> list[str]:
    """Warnings of catch weights that are far from the stock weights, which the SSB has checked."""
    if cohorts.biology.tables.in_eggs:
        return []
    table, warnings = cohorts.biology.table, []
    older = slice(len(table) // 2, None)
    weights = {"catch": table["catch_weight"].to_numpy()}
    if (landings := cohorts.biology.tables.landings) and landings.weight is not None:
        scale = cohorts.biology.reading.weight_scale
        weights["landings"] = scale * landings.weight.mean().reindex(table.index).to_numpy()
    for name, own in weights.items():
        ratio = (own / table["stock_weight"].where(table["stock_weight"] > 0)).iloc[older].median()
        text = f"At the older ages, weights in the {name} are {ratio:.3g} times those in the stock."
        if ratio > _IMPOSSIBLE or ratio < 1 / _IMPOSSIBLE:
            raise InputError(f"{text} Give both in the same unit.")
        if ratio > _DOUBTFUL_CATCH_WEIGHT or ratio < 1 / _DOUBTFUL_CATCH_WEIGHT:
            warnings.append(f"{text} If their units differ, every yield is as far out.")
    return warnings


def _by_implied_f(cohorts: Cohorts, years: list[int], carried: str) -> tuple[str, bool]:
    """Without F by year, some F will fit most units. Say which, and whether to doubt it."""
    implied, when = cohorts.implied_f(years), spans(years)
    if not 0 < implied <= _HEAVY_F:
        f = min(implied, _HEAVY_F)
        ratio = cohorts.ssb_ratios(f)[years].median()
        how = f"even at F = {f:g}" if f else "even with no fishing"
        return f"{carried} {ratio:.3g} times the file's SSB of {when}, {how}.", _is_far(ratio)
    text = f"{carried} the file's SSB of {when} if F was {implied:.2g}."
    if EVERY_YEAR not in (own := yearly_f(cohorts.biology)):
        return f"{text} If it was far from that, check the units.", False
    ratios = cohorts.ssb_ratios(own[EVERY_YEAR])
    text += (
        f" The biology's own F is {own[EVERY_YEAR]:.2g}, which gives "
        f"{ratios[years].median():.2g} times that SSB."
    )
    # Its F may be the mean of recent years, or of all.
    return text, _is_far(ratios[years].median()) and _is_far(ratios.median())


def _is_far(ratio: float) -> bool:
    return not 1 / _DOUBTFUL < ratio < _DOUBTFUL
