"""The biology in Stock Synthesis's report, as that of one sex with one fishery.

Fish die at the females' rates. Spawning output and catch are for each recruit of either sex, so
that the report's recruits give back its SSB and its dead catch, discards included.
"""

import numpy as np
import pandas as pd

from hmjax.io.consistency import EXACT, Consistency, share_caught
from hmjax.io.formats.grid import Grid
from hmjax.io.layouts.plain import table_of
from hmjax.io.layouts.stock_synthesis.fishing import Fishery, fishery_of
from hmjax.io.layouts.stock_synthesis.recruiting import Recruiting, recruiting_of, spawning_time
from hmjax.io.layouts.stock_synthesis.report import Report
from hmjax.io.layouts.stock_synthesis.series import year_classes
from hmjax.io.layouts.stock_synthesis.tables import REMEDY, ReportTables, Values

Frames = dict[str, pd.DataFrame]
"""With a row a year and a column an age, by the names of a biology's columns."""

_BEFORE_SETTLING = {"M": 1e-6, "F": 0.0, "fecundity": 0.0, "catch_weight": np.nan}
"""None die then, but a biology needs an M over 0."""
_DOUBTFUL_YIELD, _WRONG_YIELD = 0.02, 0.2
_MOST_NEWBORN = 0.02
_USUAL_SPR = 0.2, 0.6
_RECENT_YEARS = 10
_AS_WEIGHT = (
    {"Eggs/kg_inter": 1, "Eggs/kg_slope_wt": 0},
    {"Eggs_scalar": 1, "Eggs_exp_wt": 1},
    {"Eggs_intercept": 0, "Eggs_slope_Wt": 1},
)
"""The values at which each of the program's fecundities by weight is the weight itself."""
_FECUNDITY_BY_AGE = 4
_LIKE_A_WEIGHT = 0.2, 2.0
"""The range of the older females' spawning output, over their weight in the catch."""


def biology_grid(source: str, text: str, notes: list[str], warnings: list[str]) -> Grid:
    """The biology in a report's `text`, with a row for each year of the model and each age."""
    tables, check = ReportTables(Report(source, text)), Consistency(source, EXACT, REMEDY)
    fishery, time = fishery_of(tables, check), spawning_time(tables)
    recruiting = recruiting_of(tables, check)
    frames = _as_one_sex(tables, fishery, recruiting, time)
    if tables.numbers is None:
        warnings.append(
            "The report has no NUMBERS_AT_AGE, so M and F are not checked against them."
            + " Dead fish are taken to weigh the same as those released." * fishery.releases
        )
    else:
        frames["N"] = _checked_numbers(tables, recruiting, frames, time, check)
        frames["catch_weight"] = _giving_the_dead_catch(tables, frames)
        classes = year_classes(tables.report)
        # The last year's recruits stay in any case, since a forecast starts from them.
        on_the_curve = [year for year, one in classes.items() if not one.is_estimated]
        frames["N"].loc[frames["N"].index[:-1].intersection(on_the_curve), 0] = np.nan
    if len(tables.sexes) > 1:
        warnings += _doubts_on_yield(tables, fishery, recruiting, frames)
    is_in_eggs = _is_in_eggs(tables, fishery)
    frames |= _spawners(frames.pop("fecundity"), frames["catch_weight"], is_in_eggs)
    notes += _notes(tables, fishery, recruiting, is_in_eggs)
    long = pd.DataFrame({name: table.stack() for name, table in frames.items()}).sort_index()
    long = long.assign(F_before_spawning=time, M_before_spawning=time)
    records = long.rename_axis(["year", "age"]).reset_index().astype(float).to_dict("records")
    for record in records:
        if record["age"] == frames["M"].columns[-1]:
            record["age"] = f"{record['age']:g}+"
    return table_of(source, 0, [*enumerate(records, 1)])


def _as_one_sex(tables: ReportTables, fishery: Fishery, own: Recruiting, spawned: float) -> Frames:
    """M, F, fecundity and catch weight. In the year of settlement, M acts only from then on."""
    natural, f = tables.natural[0].copy(), fishery.f[0]
    before = own.spared(natural)
    natural[:, own.age] -= before
    fecundity = tables.fecundity * own.sexes[0] * own.spawning
    fecundity[:, own.age] *= np.exp((1 - spawned) * before) * bool(own.delay)
    # The sexes are in their unfished ratio, which no year's fishing can drive to an extreme.
    alive = own.survivors(tables.natural)
    catch = (alive * share_caught(fishery.f, fishery.f + tables.natural) * fishery.weight).sum(0)
    one_sex = alive[0] / own.sexes[0]
    one_sex[:, own.age] *= np.exp(-before)
    caught = one_sex * share_caught(f, f + natural)
    weight = np.divide(catch, caught, np.full_like(catch, np.nan), where=caught > 0)
    weight = np.where(np.isnan(weight).all(0), fishery.weight[0], weight)
    columns = {"M": natural, "F": f, "fecundity": fecundity, "catch_weight": weight}
    return {
        name: _from_birth(values, tables, own, _BEFORE_SETTLING[name])
        for name, values in columns.items()
    }


def _from_birth(
    values: Values, tables: ReportTables, own: Recruiting, young: float
) -> pd.DataFrame:
    """With ages counted from the year of birth, and the value `young` before settlement."""
    before = np.full((len(tables.years), own.delay), young)
    return pd.DataFrame(np.hstack([before, values[: len(before), own.age :]]), tables.years)


def _checked_numbers(
    tables: ReportTables, own: Recruiting, frames: Frames, spawned: float, check: Consistency
) -> pd.DataFrame:
    """The females' numbers over their share of the recruits, which must give back those and SSB."""
    assert tables.numbers is not None
    numbers = _from_birth(tables.numbers[0] / own.sexes[0], tables, own, np.nan)
    numbers[own.delay] *= np.exp(-own.spared(tables.natural[0]))
    stated = pd.Series({year: one.recruits for year, one in year_classes(tables.report).items()})
    settled = tables.series["recruit_0"]
    born = stated.astype(float).reindex(tables.years).fillna(settled.shift(-own.delay))
    cause = "its NUMBERS_AT_AGE, sex ratio and time of settlement"
    check.check_totals(numbers[own.delay], born.shift(own.delay), cause, "its recruits")
    for age in range(own.delay):
        numbers[age] = born.shift(age)
    total = frames["M"] + frames["F"]
    ssb = (numbers * np.exp(-spawned * total) * frames["fecundity"]).sum(axis=1)
    given = tables.series["spawnbio"]
    # Some versions count the year's own recruits among the spawners.
    newborn = tables.numbers[0, :-1, 0] * tables.fecundity[:, 0] * own.spawning * (not own.delay)
    newborn *= (ssb + newborn - given).abs().sum() < (ssb - given).abs().sum()
    title = "the SpawnBio of its TIME_SERIES"
    check.check_totals(ssb + newborn, given, "the numbers, M, F and Fecund read", title)
    if (share := (newborn / given).max()) > _MOST_NEWBORN:
        raise tables.refusal(
            f"its recruits spawn in the year of their birth, for up to {share:.0%} of its SSB, and "
            "those of hmjax cannot"
        )
    return numbers


def _giving_the_dead_catch(tables: ReportTables, frames: Frames) -> pd.DataFrame:
    """Catch weights that allow for each year's sex ratio, and for Pope's approximation."""
    weight, f = frames["catch_weight"], frames["F"]
    if (given := tables.by_fleet("dead(b)")) is None:
        return weight
    found = (frames["N"] * share_caught(f, f + frames["M"]) * weight).sum(axis=1)
    for year in found.index[(found <= 0) & (given.sum(0) > 0)][:1]:
        raise tables.refusal(f"only males are caught in {year}, and hmjax follows the females")
    return weight.mul((given.sum(0) / found.where(found > 0)).fillna(1.0), axis=0)


def _doubts_on_yield(
    tables: ReportTables, fishery: Fishery, own: Recruiting, frames: Frames
) -> list[str]:
    """How far yield per recruit is from that of both sexes, at the F that advice may give."""
    fished = np.flatnonzero(fishery.f.any((0, 2)))[-_RECENT_YEARS:]
    if not len(fished):
        return []
    natural, pattern, weight = (
        one[:, fished].mean(1)[:, None] for one in (tables.natural, fishery.f, fishery.weight)
    )
    scale = np.append(0, np.geomspace(1e-3, 3, 400))[:, None] / pattern.max()
    alive, f = own.survivors(natural, scale * pattern), scale * pattern
    of_both = (alive * share_caught(f, f + natural) * weight).sum((0, 2))
    mean = {
        name: frames[name].iloc[fished].mean().fillna(0).to_numpy() for name in _BEFORE_SETTLING
    }
    f, natural = scale * mean["F"], mean["M"][None, None]
    alive = Recruiting(0, 0, 0.0, np.ones(1), 1.0).survivors(natural, f)[0]
    of_one = (alive * share_caught(f, f + mean["M"]) * mean["catch_weight"]).sum(1)
    ssb = alive @ mean["fecundity"]
    is_usual = (ssb >= _USUAL_SPR[0] * ssb[0]) & (ssb <= _USUAL_SPR[1] * ssb[0])
    is_usual[-1] |= not is_usual.any()
    error = np.abs(of_one[is_usual] / of_both[is_usual] - 1).max()
    why = f"hmjax follows the females, and its yield per recruit is up to {error:.0%} from that of"
    if error > _WRONG_YIELD:
        raise tables.refusal(
            f"the sexes die at rates too unlike for one to stand for both: {why} both"
        )
    doubt = f"The sexes die at different rates. SSB is right, but {why} both sexes."
    return [doubt] if error > _DOUBTFUL_YIELD else []


def _is_in_eggs(tables: ReportTables, fishery: Fishery) -> bool:
    """Whether spawning output is anything but the weight of the mature fish."""
    value = tables.report.value
    if not value(r"Empirical_wt_at_age\(0,1\):") and value("Maturity:") != _FECUNDITY_BY_AGE:
        for parameters in _AS_WEIGHT:
            own = {name: value(f"{name}_Fem(?:_GP_1)?") for name in parameters}
            if None not in own.values():
                return own != parameters
        if value(r"Eggs_\w+_[Ll]en_Fem(?:_GP_1)?") is not None:
            return True
    # It was given by age, in a unit that the report does not name.
    older = slice(len(tables.ages) // 2, None)
    output, weight = tables.fecundity[:, older].sum(), fishery.weight[0, :, older].sum()
    return not _LIKE_A_WEIGHT[0] * weight < output < _LIKE_A_WEIGHT[1] * weight


def _spawners(output: pd.DataFrame, catch_weight: pd.DataFrame, is_in_eggs: bool) -> Frames:
    """Only their product counts. Where it is a biomass, it is parted into a weight and a share."""
    if is_in_eggs:
        return {"fecundity": output, "maturity": 1.0 * (output > 0)}
    weight = output.clip(lower=catch_weight.mean().fillna(0.0), axis=1)
    return {"stock_weight": weight, "maturity": (output / weight).fillna(0.0)}


def _notes(tables: ReportTables, fishery: Fishery, own: Recruiting, is_in_eggs: bool) -> list[str]:
    output = "fecundity" if is_in_eggs else "stock weight times maturity"
    notes = [
        f"Stock Synthesis's biology: {output} is the spawning output for each fish of either sex, "
        "and the catch includes dead discards."
    ]
    if fishery.releases:
        notes.append("F leaves out the fish that are released and live.")
    if tables.is_pope:
        notes.append("The harvest rates of Pope's approximation are turned into F.")
    if own.delay or own.time:
        notes.append(
            f"Recruits are counted when they settle, in month {1 + 12 * own.time:.3g} at age "
            f"{own.delay}, so M acts only from then on."
        )
    return notes
