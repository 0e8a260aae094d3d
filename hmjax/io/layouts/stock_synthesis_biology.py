"""The biology in Stock Synthesis's report, as that of one sex with one fishery.

Fish die at the females' rates. Spawning output is scaled to all recruits, so that the report's own
unfished SSB for each recruit is kept. A catch weight is the mean over fleets and sexes, weighted by
their F, of the dead catch, discards included.
"""

import re

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.layouts.plain import table_of
from hmjax.io.layouts.stock_synthesis import TIME_SERIES, section

_REMEDY = "Give the biology in a table of its own, with --biology."
_ALIKE = 0.05


def biology_grid(source: str, text: str, notes: list[str], warnings: list[str]) -> Grid:
    """The biology in a report's `text`, with a row for each year of the model and each age."""
    series = _frame(source, text, "TIME_SERIES", TIME_SERIES, "SpawnBio", "Recruit_0")
    fishing = _frame(source, text, "F_AT_AGE", "Area Fleet Sex Morph Yr Seas Era")
    natural = _frame(
        source, text, "Natural_Mortality", r"Area Bio_Pattern Sex .*Era", "Morph", "Yr"
    )
    at_age = _frame(source, text, "AGE_SELEX", "Factor Fleet Yr Seas Sex Morph Label")
    fishing, natural = (one[one["Era"] == "TIME"] for one in (fishing, natural))
    several = {"seasons": series["Seas"], "areas": series["Area"]}
    for what, column in (
        several | {"growth morphs": natural["Morph"][natural["Sex"] == 1]}
    ).items():
        if column.nunique() != 1:
            raise InputError(
                f"{source}: the model has {column.nunique()} {what}, and hmjax takes one. {_REMEDY}"
            )
    years, ages = sorted({*fishing["Yr"]}), [name for name in fishing if name.isdecimal()]

    def by_year(rows: pd.DataFrame) -> pd.DataFrame:
        """A (year, age) table, filled in: the report lists a year only where it may differ."""
        table = rows.drop_duplicates("Yr").set_index("Yr").reindex(columns=ages).astype(float)
        return table.reindex(table.index.union(years)).ffill().bfill().loc[years]

    m = by_year(natural[natural["Sex"] == 1])
    f_by_sex = {sex: own.groupby("Yr")[ages].sum() for sex, own in fishing.groupby("Sex")}
    weights = at_age[at_age["Factor"] == "bodywt"]
    caught = sum(
        by_year(own) * by_year(weights[(weights["Fleet"] == fleet) & (weights["Sex"] == sex)])
        for (fleet, sex), own in fishing.groupby(["Fleet", "Sex"])
    )
    output = by_year(at_age[at_age["Factor"] == "Fecund"])
    month = re.search(r"\nSpawn_month: *(\d+\.?\d*)", text)
    time = (float(month[1]) - 1) / 12 if month else 0.0
    output *= _share_of_recruits(source, series, m.iloc[0], output.iloc[0], time)

    others = [(f_by_sex[sex], by_year(natural[natural["Sex"] == sex])) for sex in f_by_sex]
    if any(((f + own) / (f_by_sex[1] + m) - 1).abs().max(axis=None) > _ALIKE for f, own in others):
        warnings.append(
            "The sexes die at different rates. SSB follows the females' rightly, but yield is "
            "worked out as if males survived like them, and so is approximate."
        )
    catch_weight = (caught / (len(f_by_sex) * f_by_sex[1])).replace(np.inf, np.nan)
    # Only the product counts. Where it is a biomass, part it into a weight and a share.
    weight = 0 * output + catch_weight.mean()
    weight = weight if (output <= weight).all(axis=None) else output
    columns = {
        "stock_weight": weight,
        "maturity": (output / weight).fillna(0.0),
        "catch_weight": catch_weight,
        "M": m,
        "F": f_by_sex[1],
    }
    notes.append(
        "Stock Synthesis's biology: stock weight times maturity is the spawning output for each "
        "fish of either sex, and the catch includes dead discards."
    )
    long = pd.DataFrame({name: table.stack() for name, table in columns.items()})
    long = long.assign(F_before_spawning=time, M_before_spawning=time)
    records = long.rename_axis(["year", "age"]).reset_index().astype(float).to_dict("records")
    for record in records:
        if record["age"] == float(ages[-1]):
            record["age"] = f"{ages[-1]}+"
    return table_of(source, 0, [*enumerate(records, 1)])


def _frame(source: str, text: str, title: str, header: str, *more: str) -> pd.DataFrame:
    """The table under `title`, whose `header` begins so and has `more` names, as numbers."""
    start = text.find(f"\n{title}")
    grid = section(source, text, header.replace(" ", r"[\s,;]+"), start) if start >= 0 else None
    needed = {*re.findall(r"[A-Z]\w+", header), *more}
    if grid is None or len(grid.rows) < 2 or not needed <= {*grid.rows[0]}:
        raise InputError(f"{source} has no table {title} as version 3.30 writes it. {_REMEDY}")
    names = [*dict.fromkeys(map(str, grid.rows[0]))]
    padded = [[*row, *[""] * len(names)][: len(names)] for row in grid.rows[1:]]
    frame = pd.DataFrame(padded, columns=names)
    numbers = frame.apply(pd.to_numeric, errors="coerce")
    return frame.assign(**numbers.drop(columns=["Era", "Factor"], errors="ignore"))


def _share_of_recruits(
    source: str, series: pd.DataFrame, m: pd.Series, output: pd.Series, time: float
) -> float:
    """The share of recruits that counts toward SSB: usually a half, or 1 in a model of one sex."""
    alive = np.exp(-m.cumsum().shift(fill_value=0.0))
    alive.iloc[-1] /= -np.expm1(-m.iloc[-1])
    unfished = series[series["Era"] == "VIRG"][["SpawnBio", "Recruit_0"]].sum()
    with np.errstate(all="ignore"):
        per_recruit = unfished["SpawnBio"] / unfished["Recruit_0"]
        share = per_recruit / (alive * np.exp(-time * m) * output).sum()
    if not 0.2 < share < 1.05:
        raise InputError(f"{source}: its fecundity and M do not give its unfished SSB. {_REMEDY}")
    return float(share)
