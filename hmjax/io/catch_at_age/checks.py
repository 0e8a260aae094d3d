"""Whether an assessment's tables agree in their years, ages and units."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.biology_tables import SHARES
from hmjax.io.catch_at_age.series import BIOMASS, Located
from hmjax.io.tables.rows import spans

NEEDED = ("stock_weight", "maturity", "M")

_MOST_M = 10.0
_OTHER_UNIT = {"weights": 20.0, "numbers": 200.0}
"""No real series changes by more than this at most of its ages, from one year to the next."""
_CLEAR_SHIFT, _FEWEST_CELLS = 3.5, 30
"""In standard errors of a correlation."""
_OVERRIDE = "If it is right as it stands, pass --trust-data."


def check_spans(
    catch: Located, surveys: Mapping[str, Located], biology: Mapping[str, Located], years: range
) -> None:
    """Every table must have the catch's ages and years. `years` has the surveys' too."""
    ages, caught = catch.values.columns, catch.values.index
    for name, one in surveys.items():
        if (first := one.values.index[0]) < min(caught[0], biology["M"].values.index[0]):
            raise InputError(
                f"{one.at(first)}: {name} begins before the catch in {catch.source}, and before "
                "the biology. Correct its years, or give the biology of those years too."
            )
    for name, one in biology.items():
        own = one.values
        if not own.columns.equals(ages):
            raise InputError(
                f"{one.at()}: the values are of ages {spans(own.columns)}, and those of "
                f"{catch.at()} are of {spans(ages)}. Correct the ages in one header."
            )
        wanted = range(years.start, caught[-1] + 1) if name in NEEDED else caught
        is_early = name in NEEDED and own.index[0] < years.start and own.index[-1] < years[-1]
        if is_early or not {*wanted} <= {*own.index}:
            raise InputError(
                f"{one.at()}: the values are for {spans(own.index)}. Those of {catch.at()} are for "
                f"{spans(caught)}, and with the surveys the data run over {spans(years)}. Correct "
                "the years in one header, or add the missing ones."
            )
    for name, one in surveys.items():
        own = one.values
        if not {*own.columns} <= {*ages, BIOMASS}:
            raise InputError(
                f"{one.at()}: {name} is of ages {spans(own.columns)}, and the catch in "
                f"{catch.source} is of {spans(ages)}. Correct the ages, or leave some out."
            )
        if own.index[-1] > caught[-1] + 1:
            raise InputError(
                f"{one.at(own.index[-1])}: {name} goes on over a year after the catch in "
                f"{catch.source}, whose last values are of {caught[-1]}. Correct the years, or "
                "leave out the later ones."
            )


def check_ranges(biology: Mapping[str, Located]) -> None:
    for name, one in biology.items():
        most = 1.0 if name in SHARES else _MOST_M if name == "M" else np.inf
        is_wrong = (one.values > most) | (one.values.isna() & (name in NEEDED))
        for year, age in is_wrong.stack().loc[lambda cells: cells].index[:1]:
            value = one.values.loc[year, age]
            remedy = "Fill it in." if np.isnan(value) else f"It must be from 0 to {most:g}."
            said = "missing" if np.isnan(value) else f"{value:g}"
            raise InputError(f"{one.at(year)}: {name} at age {age} is {said}. {remedy}")


def check_units(observed: Mapping[str, Located], biology: Mapping[str, Located]) -> None:
    """Refuse a year in another unit than the year before, and weights in different units."""
    weights = {name: one for name, one in biology.items() if name.endswith("weight")}
    for kind, tables in (("numbers", observed), ("weights", weights)):
        for name, one in tables.items():
            seen = one.values.where(one.values > 0).dropna(how="all")
            change = np.exp(np.log(seen).diff().median(axis=1))
            most = _OTHER_UNIT[kind] * (4 if seen.shape[1] == 1 else 1)  # one age is noisier
            for year in change.index[np.maximum(change, 1 / change) > most][:1]:
                raise InputError(
                    f"{one.at(year)}: {name} is {change[year]:.3g} times that of the year before, "
                    f"as if one were in another unit. Give all years in one. {_OVERRIDE}"
                )
    stock = weights["stock_weight"]
    for name, one in weights.items():
        ratio = (one.values / stock.values).where(one.values * stock.values > 0).stack().median()
        if max(ratio, 1 / ratio) > _OTHER_UNIT["weights"]:
            raise InputError(
                f"{one.at()}: {name} is {ratio:.3g} times the stock_weight of {stock.at()}. Give "
                f"all weights in one unit. {_OVERRIDE}"
            )


def check_year_classes(catch: Located, surveys: Mapping[str, Located]) -> None:
    """Refuse a survey whose strong and weak year classes are clearly a year off the catch's."""
    of_catch = np.log(catch.values).diff()
    for name, one in surveys.items():
        own = np.log(one.values).diff()
        earlier, same, later = (_agreement(own, of_catch.shift(lag)) for lag in (-1, 0, 1))
        if max(earlier, later) > _CLEAR_SHIFT + max(same, -0.5):
            raise InputError(
                f"{one.at()}: the strong and weak year classes of {name} come a year "
                f"{'earlier' if earlier > later else 'later'} than those of {catch.at()}, as if "
                f"the years or ages of one were shifted. Correct its header. {_OVERRIDE}"
            )


def _agreement(one: pd.DataFrame, other: pd.DataFrame) -> float:
    """The rank correlation of two tables' cells, over its standard error if there were none."""
    both = pd.concat([one.stack(), other.stack()], axis=1).dropna()
    if len(both) < _FEWEST_CELLS:
        return 0.0
    return float(np.nan_to_num(both.corr("spearman").iloc[0, 1]) * np.sqrt(len(both)))
