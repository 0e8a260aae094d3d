"""Yearly series of climate, to be joined by year with other data."""

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.formats.source import Place
from hmjax.io.tables import cells, sense
from hmjax.io.tables.files import Opening, read_table
from hmjax.io.tables.names import YEAR, score_of
from hmjax.io.tables.rows import Ragged, without_notes
from hmjax.io.tables.table import Table


def climate_table(place: Place) -> Table:
    return read_table(place, Opening(), score_of({YEAR: None}))


def climate_of(table: Table, name: str, year: str | None = None) -> pd.Series:
    """A column by year. A year may have several rows, if they agree."""
    (key,), column = table.find({YEAR: year}), table.named(name, "covariate")
    table = without_notes(table, key, [column])
    every = np.arange(len(table.rows))
    table.warnings.extend(Ragged(table, [key, column]).check(every.tolist()))
    years = cells.whole_numbers(table, every, key, table.numbers(key)[:, 0], "a year")
    table.warnings.extend(sense.check_years(table, lambda k: table.at(k, key), years, None))
    values = cells.real_numbers(table, every, column, table.numbers(column)[:, 0], years)
    by_year = pd.Series(values, years).dropna().groupby(level=0)
    for differing in by_year.max().index[by_year.max() > by_year.min()][:1]:
        raise InputError(f"{table.source}: {name} has several values in {differing}. Give it one.")
    return by_year.first().rename(name)
