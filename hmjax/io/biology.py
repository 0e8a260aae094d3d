"""A stock's biology at age, averaged over years, as projections take it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.display import Shown
from hmjax.errors import InputError, options_of, real_number, warn
from hmjax.io.biology_tables import EVERY_YEAR, ROLES, Tables, read_tables
from hmjax.io.formats import asap
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import MARKS
from hmjax.io.formats.source import Place
from hmjax.io.layouts import flr
from hmjax.io.layouts.stock_synthesis import is_report
from hmjax.io.layouts.stock_synthesis.biology import biology_grid
from hmjax.io.tables import cells
from hmjax.io.tables.files import Opening
from hmjax.io.tables.rows import spans

MEAN_OF = "Biology is the mean of"
"""How the note on its years begins."""

_NEGLIGIBLE = 0.01
"""Young fish that are less mature or less fished than this need no weight."""


@dataclass(frozen=True, kw_only=True)
class BiologyReading(Opening):
    """The options of `read_biology`, which describes them, and the layouts that it knows."""

    years: tuple[int | None, int | None] | None = None
    ages: tuple[int | None, int | None] | None = None
    f_ages: tuple[int | None, int | None] | None = None
    selectivity: Sequence[float] | None = None
    plus_group: bool | None = None
    spawning_time: float | None = None
    weight_scale: float = defaults.WEIGHT_SCALE
    also_where: Mapping[str, object] = field(default_factory=dict)
    """Conditions that hold only for a table with their column."""
    selectivity_years: tuple[int | None, int | None] | None = None

    def __post_init__(self) -> None:
        for name in ("years", "ages", "f_ages", "selectivity_years"):
            cells.checked_span(name, getattr(self, name))
        if self.spawning_time is not None:
            real_number("spawning_time", self.spawning_time, 0, 1)
        real_number("weight_scale", self.weight_scale, 1e-15, 1e15)
        for value in () if self.selectivity is None else self.selectivity:
            real_number("Each selectivity", value, 0, 1e6)

    def own_text(
        self, source: str, text: str, notes: list[str], warnings: list[str]
    ) -> Grid | None:
        asap.refuse_as_biology(source, text)
        return biology_grid(source, text, notes, warnings) if is_report(text) else None

    def as_plain(self, grid: Grid, notes: list[str], warnings: list[str]) -> Grid:
        where, mark = {**self.also_where, **self.where}, MARKS.get(self.decimal or "")
        return flr.by_year_and_age(grid, where, mark) or grid


@dataclass(frozen=True, eq=False, repr=False)
class Biology(Shown):
    """A stock's weights, maturity, mortality and selectivity at age, from `read_biology`.

    Attributes:
        table: A data frame of means over the years, with a row an age. `stock_weight` and
            `catch_weight` are those of one fish, times any `weight_scale`. `maturity` is a share,
            and `M` is natural mortality, a rate a year. F at age is F times `selectivity`.
            `F_before_spawning` and `M_before_spawning` are the shares of each that come before SSB
            is measured. If SSB is counted in eggs, `stock_weight` holds the fecundity.
        years: The years that were averaged. It is empty if the biology is by age alone.
        tables: The values by year and age as they were read, before any averaging.
        reading: The options that it was read with.
        notes: Sentences on how it was read, and what was assumed.
        warnings: Sentences on what is doubtful in it.
        assumed_ages: How many of the youngest ages were not in the file, but added by `down_to`.
    """

    table: pd.DataFrame
    years: Sequence[int]
    tables: Tables
    reading: BiologyReading
    notes: Sequence[str]
    warnings: Sequence[str]
    assumed_ages: int = 0

    @property
    def ages(self) -> list[int]:
        """The ages of `table`, from the youngest up."""
        return self.table.index.tolist()

    @property
    def plus_group(self) -> bool:
        """Whether the last age holds all older fish too. If not, fish die after it."""
        return bool(self.reading.plus_group)

    def during(self, years: Iterable[int]) -> "Biology":
        """The biology of the same ages, averaged over other years.

        Args:
            years: The years to average, such as `range(2010, 2021)`.
        """
        own_ages = self.ages[self.assumed_ages :]
        return _averaged(self.tables, self.reading, list(years), own_ages).down_to(self.ages[0])

    def down_to(self, age: int) -> "Biology":
        """The biology with younger ages added, which are unfished and immature.

        Args:
            age: The age to begin at. The added ages have the M of the youngest age in `table`.
        """
        younger = range(age, self.ages[0])
        table = self.table.reindex([*younger, *self.ages], fill_value=0.0)
        table.loc[younger, "M"] = self.table["M"].iloc[0]
        return replace(self, table=table, assumed_ages=self.assumed_ages + len(younger))

    def from_age(self, age: int) -> "Biology":
        """The biology without its youngest ages.

        Args:
            age: The age to begin at, which is that of the recruits.

        Raises:
            InputError: If `age` is not one of `ages`, or is the last of them.
        """
        if age not in self.ages[:-1]:
            raise InputError(
                f"The recruits are of age {age}, and {self.tables.source} covers ages "
                f"{spans(self.ages)}. It must reach from their age to an older one: add the ages "
                "that it lacks, or correct --lag, --recruit-age or --ages."
                + f" With --recruit-age {age}, they are taken as unfished."
                * (age < self.ages[0])
            )
        return replace(self, table=self.table.loc[age:])

    def by_year(self, name: str, years: Sequence[int]) -> pd.DataFrame | None:
        """One quantity by year and age, before averaging.

        Args:
            name: "stock_weight", "maturity", "M", "F" or another quantity that the file has.
            years: The years wanted. A gap takes the value of the last year before it that has one,
                or else of the first year after.

        Returns:
            A data frame with a row a year and a column an age, or None if the file does not give
            the quantity by year.
        """
        given = self.tables.values.get(name)
        if given is None or EVERY_YEAR in given.index:
            return None
        scale = self.reading.weight_scale if name in self.tables.weights else 1
        laid = given.reindex(given.index.union(years)).ffill().bfill().loc[years] * scale
        return laid.reindex(columns=self.ages).fillna(self.table.get(name, 0.0))

    def _parts(self) -> list[object]:
        return [self.table, *self.notes, *self.warnings]


def read_biology(path: Place | pd.DataFrame, **options: Any) -> Biology:
    """Read a stock's weights, maturity, mortality and selectivity at age, for `msy`.

    The biology needs `stock_weight`, `maturity` (a share), `M`, and either `F` or `selectivity`.
    `catch_weight` is taken to be the stock weight if it is absent. Discards are told from landings
    by `landed_share`, or by two of `catch_n`, `landings_n` and `discards_n`. Where SSB is counted
    in eggs, give a mature fish's `fecundity` in place of `stock_weight`, and a `catch_weight`.

    Args:
        path: A file or data frame with a row for each age, or for each year and age, and a column
            for each quantity. It may also be a folder with a file for each quantity, a report of
            Stock Synthesis 3.30, or an FLStock in an R file.

    Keyword Args:
        years: The (first, last) years to average. By default `table` is the mean of all, and the
            recommendation of `msy` resamples the last ten. None leaves an end open.
        selectivity_years: The (first, last) years for F and discards, if they are not `years`.
        ages: The (first, last) ages to keep. By default they are all that have values.
        f_ages: The (first, last) ages whose mean is called F. By default F is that of the most
            fished age, and a selectivity keeps its own scale.
        selectivity: A value for each age, in place of the file's.
        plus_group: Whether the last age holds all older fish too. By default it does if the file
            marks it so, as in `12+`.
        spawning_time: The share of the year that has gone by at spawning. By default the file's
            `F_before_spawning` and `M_before_spawning` are used, or else 0.
        weight_scale: A factor on the weights, to put recruits times weight in the unit of SSB.
            Recruits in thousands and weights in kg give tonnes, and need none.
        where: A dict such as `{"stock": "cod"}`, which keeps the rows that have those values.
        sheet: A workbook's sheet, by name or by its number from 1, or an object in an R file.
        decimal: "point" or "comma", for a file that leaves the decimal mark in doubt.

    Returns:
        A :class:`~hmjax.io.biology.Biology`, whose `table` has a row an age.

    Raises:
        InputError: If a quantity is absent, has a gap among the ages, or is out of range. Or if the
            M and F of a report or an FLStock do not give back its own numbers, SSB or catch.

    Example:
        >>> import hmjax
        >>> hmjax.example("biology").to_csv("at_age.csv", index=False)  # simulated
        >>> biology = hmjax.read_biology("at_age.csv", f_ages=(5, 10), plus_group=True)
        >>> biology.table[["stock_weight", "maturity", "M", "selectivity"]].head(3).round(2)
             stock_weight  maturity    M  selectivity
        age
        3            0.28      0.01  0.2         0.23
        4            0.60      0.05  0.2         0.70
        5            1.07      0.18  0.2         0.95
        >>> print(biology.notes[-1])
        F is the mean of ages 5-10.
    """
    biology = biology_of(path, options_of(BiologyReading, options))
    warn(biology.tables.source, biology.warnings)
    return biology


def biology_of(place: Place | pd.DataFrame, reading: BiologyReading) -> Biology:
    """`read_biology` with checked options. Its warnings are kept in the result, and not raised."""
    tables = read_tables(place, reading, reading.also_where)
    has = set(tables.values) | ({"F"} if reading.selectivity is not None else set())
    absent = [name for name in ("stock_weight", "maturity", "M") if name not in has]
    absent += [] if has & {"F", "selectivity"} else ["F or selectivity"]
    if absent:
        raise InputError(
            f"{tables.source} has no {', and no '.join(absent)}. Name a column or a file so"
            + ", or pass --selectivity" * ("F or selectivity" in absent)
            + "."
        )
    if reading.f_ages is None and reading.selectivity is None and tables.f_ages:
        reading = replace(reading, f_ages=tables.f_ages)
    first, last = cells.checked_span("years", reading.years)
    every = sorted({year for table in tables.values.values() for year in table.index})
    if (reading.years or reading.selectivity_years) and every == [EVERY_YEAR]:
        raise InputError(f"{tables.source} has no years to choose from. Leave out the years.")
    return _averaged(tables, reading, [year for year in every if first <= year <= last], None)


def _averaged(
    tables: Tables, reading: BiologyReading, years: list[int], ages: list[int] | None
) -> Biology:
    """The tables' means over `years`, checked. Without `ages`, all complete ages are kept."""
    source, notes, means = tables.source, list(tables.notes), {}
    for name, table in tables.values.items():
        own_years = years
        if name in ("F", "selectivity") and reading.selectivity_years:
            first, last = cells.checked_span("selectivity_years", reading.selectivity_years)
            own_years = [year for year in table.index if first <= year <= last]
        means[name] = table[table.index.isin([EVERY_YEAR, *own_years])].mean().dropna()
        if means[name].empty:
            raise InputError(
                f"{source} has {name} for {spans(table.dropna(how='all').index)}, and for none of "
                "the years to average. Choose others."
            )
    first, last = cells.checked_span("ages", reading.ages)
    frame = pd.DataFrame(means).sort_index().rename_axis("age").loc[first:last]
    frame = frame if ages is None else frame.reindex(ages)
    if "catch_weight" not in frame:
        frame["catch_weight"] = frame["stock_weight"]
        notes.append("Catch weights are taken to be the stock weights.")
    given = reading.selectivity is not None
    own = "selectivity" in frame or given
    frame["selectivity"] = 1.0 if given else frame["selectivity" if own else "F"]
    every, frame = frame.index, _complete(source, frame, reading, notes)
    warnings = list(tables.warnings)
    if others := every.difference(frame.index).tolist():
        # Assessments' quantities often cover different ages. In a table by age alone it is a slip.
        lacking = f"Ages {spans(others)} are left out, since the biology lacks values there."
        (notes if years else warnings).append(lacking)
    if given:
        values = np.array(reading.selectivity, float)
        if len(values) < len(frame) or (ages is None and len(values) > len(frame)):
            raise InputError(
                f"selectivity has {len(values)} values, and the ages are {spans(frame.index)}."
            )
        frame["selectivity"] = values[-len(frame) :]
    frame["selectivity"] /= _full_selection(source, frame["selectivity"], own, reading, notes)
    frame[tables.weights] *= reading.weight_scale
    _time_spawning(frame, reading.spawning_time, notes)
    if not frame["maturity"].any():
        raise InputError(f"{source}: no fish is mature at ages {spans(frame.index)}.")
    for age, value in frame["M"][(frame["M"] <= 0) | (frame["M"] > 10)].items():
        raise InputError(f"{source}: M at age {age} is {value:g}. It must be over 0 and up to 10.")
    if reading.plus_group is None and tables.marked_plus:
        is_kept = frame.index[-1] == max(table.columns.max() for table in tables.values.values())
        reading = replace(reading, plus_group=is_kept)
        if is_kept:
            notes.append("The last age is a plus group, as the file says.")
        else:
            warnings.append(
                f"The file's last age is a plus group, but the ages here end at {frame.index[-1]}. "
                "Pass --plus-group if that one is to hold the older fish."
            )
    if years:
        notes.append(f"{MEAN_OF} {spans(years)}.")
    table = frame[[name for name in ROLES if name != "F"]]
    return Biology(table, years, tables, reading, notes, warnings)


def _complete(
    source: str, frame: pd.DataFrame, reading: BiologyReading, notes: list[str]
) -> pd.DataFrame:
    """The run of ages that have all that is needed."""
    frame, unweighed = frame.copy(), set()
    fished = frame["selectivity"] / frame["selectivity"].max()
    for name, share in (("stock_weight", frame["maturity"]), ("catch_weight", fished)):
        spared = frame[name].ffill().isna() & (share < _NEGLIGIBLE)
        frame.loc[spared, name] = 0.0
        unweighed |= set(frame.index[spared])
    needed = frame[["stock_weight", "catch_weight", "maturity", "M", "selectivity"]]
    whole = needed.dropna().index
    if len(whole) < 2:
        raise InputError(
            f"{source}: a projection needs two ages with weights, maturity, M and F or "
            f"selectivity, and there are {len(whole)}. Check the ages and years."
        )
    first, last = reading.ages or (None, None)
    span = range(whole[0] if first is None else first, (whole[-1] if last is None else last) + 1)
    span = range(max(span.start, frame.index[0]), min(span.stop, frame.index[-1] + 1))
    for age in (age for age in span if age not in whole):
        lacking = needed.reindex([age]).isna().iloc[0]
        raise InputError(
            f"{source} has no {', '.join(lacking.index[lacking])} at age {age}. Fill it in, or "
            "choose other ages with --ages."
        )
    if young := unweighed & set(span):
        notes.append(f"Ages {spans(young)} have no weight, and are all but unfished or immature.")
    return frame.loc[span]


def _full_selection(
    source: str, fished: pd.Series, own: bool, reading: BiologyReading, notes: list[str]
) -> float:
    """What F is measured against. A selectivity that the user gave keeps its scale."""
    full, meaning = (1.0, "at a selectivity of 1") if own else (fished.max(), "at the peak age")
    if reading.f_ages is not None:
        first, last = cells.checked_span("f_ages", reading.f_ages)
        chosen = fished.loc[first:last]
        if chosen.empty or any(end not in (None, *fished.index) for end in reading.f_ages):
            raise InputError(
                f"The ages of F must be among the biology's, {spans(fished.index)}. Choose them "
                "with --f-ages."
            )
        full, meaning = chosen.mean(), f"the mean of ages {spans(chosen.index)}"
    if not (full > 0 and fished.any()):
        raise InputError(
            f"{source}: F is 0 at those ages. Choose years in which there was fishing."
        )
    notes.append(f"F is {meaning}.")
    return float(full)


def _time_spawning(frame: pd.DataFrame, time: float | None, notes: list[str]) -> None:
    """Set the frame's shares of F and M before spawning, to `time` if that is given."""
    shares = ["F_before_spawning", "M_before_spawning"]
    frame[shares] = frame.reindex(columns=shares).fillna(0.0) if time is None else time
    if frame[shares].any(axis=None):
        when = "the file's shares of F and M" if time is None else f"{time:g} of the year"
        notes.append(f"SSB is measured after {when}.")
