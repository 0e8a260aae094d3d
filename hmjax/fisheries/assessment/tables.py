"""A user's tables, checked, as the arrays that the likelihood takes; and back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, listed
from hmjax.fisheries.assessment.columns import YearlyTable
from hmjax.fisheries.assessment.samples import counted
from hmjax.fisheries.assessment.species import SEXES, Species
from hmjax.io.tables import cells
from hmjax.io.tables.rows import spans

TABLES = ("catch", "lengths", "survey", "ages", "index", "discards", "mean_weights")
"""The names of an assessment's tables. The first two are required."""
MOST_FLEETS = 12

_LARGEST_USUAL_SE = 2.0
_PART = {"landed": 0, "retained": 0, "discarded": 1}
_AMOUNTS = {"survey": "biomass", "discards": "discards", "mean_weights": "weight"}
"""The tables of lognormal amounts, and the column that holds each one's."""


class Fleets(NamedTuple):
    """The names of the fisheries and of the surveys."""

    fishery: tuple[str, ...] = ("fishery",)
    survey: tuple[str, ...] = ("survey",)

    def codes(self, *kinds: str) -> dict[str, int]:
        """A number for each fleet of these kinds, by its name in lower case.

        The numbers run on from one kind to the next. The only fleet of a kind can also be called by
        the kind's name.
        """
        codes: dict[str, int] = {}
        first = 0
        for kind in kinds:
            names = getattr(self, kind)
            codes |= {name.lower(): first + k for k, name in enumerate(names)}
            codes |= {kind: first} if len(names) == 1 else {}
            first += len(names)
        return codes


class Arrays(NamedTuple):
    """A stock's checked tables: `data` as the likelihood takes them, and warnings in `doubts`."""

    years: range
    data: dict[str, Any]
    doubts: list[str]
    fleets: Fleets


def arrays_of(species: Species, tables: Mapping[str, Any]) -> Arrays:
    """Check and convert `tables`, which are data frames or files' tables named as in `TABLES`."""
    catch, doubts = YearlyTable("catch", tables["catch"]), list[str]()
    if len({*catch.year}) < 5:
        raise InputError(f"catch needs at least 5 years, and has {len({*catch.year})}.")
    years = cells.year_span("catch", catch.year)
    given = {
        name: YearlyTable(name, table, range(0) if name == "index" else years)
        for name, table in tables.items()
        if table is not None and name != "catch"
    }
    fleets = _fleets(catch, given.get("survey"))
    data = {"catch": _catches(catch, years, fleets, doubts), "index": np.zeros(len(years))}
    data |= dict.fromkeys(["log_survey", "survey_weight"], np.zeros(len(years)))
    for kind in (kind for kind in _AMOUNTS if kind in given):
        data |= _amounts(kind, given[kind], years, fleets, data["catch"])
        if (
            len(given[kind].year)
            and (se := np.median(given[kind].numbers("se"))) > _LARGEST_USUAL_SE
        ):
            doubts.append(
                f"The se in {kind} is about {se:.3g}, so those data have next to no weight. It is "
                "of the logarithm, or nearly a CV: 0.3 for 30%."
            )
    if "index" in given:
        data["index"] = _index(given["index"], years, doubts)
    data |= _lengths(given["lengths"], species, years, fleets)

    no_ages = pd.DataFrame(columns=["year", "sex", "length", "age", "count"])
    ages = given.get("ages") or YearlyTable("ages", no_ages)
    aged_years = _since(ages.year, years)
    data["ages"], data["ages_unsexed"] = counted(ages, ages.every >= 0, species, aged_years, True)
    for own in (given["lengths"], ages):
        rows = [*map(tuple, own.table.rows)]
        if len(rows) > 1.9 * len({*rows}) and (own.numbers("count") > 1).any():
            doubts.append(f"Half of the rows of {own.table.source} repeat others, and count again.")
    for kind in ("fishery", "survey", "ages"):
        by_year = data[kind].sum((0, 2, 3) if kind == "ages" else (-3, -1))
        if 0 < by_year.max() < 1.01:
            doubts.append(f"No year has over one fish in {kind}. Give counts, and not shares.")
    return Arrays(years, data, doubts, fleets)


def _fleets(catch: YearlyTable, survey: YearlyTable | None) -> Fleets:
    surveys = survey.names("fleet", "survey") if survey else ("survey",)
    fleets = Fleets(catch.names("fleet", "fishery"), surveys)
    if max(map(len, fleets)) > MOST_FLEETS:
        raise InputError(f"There can be {MOST_FLEETS} fisheries, and as many surveys. Join some.")
    if shared := fleets.codes("fishery").keys() & fleets.codes("survey").keys():
        raise InputError(f"{listed(shared)} names a fishery and a survey. Rename one of them.")
    return fleets


def _fleet_of(own: YearlyTable, fleets: Fleets, kind: str) -> tuple[Ints, int]:
    """The number of each row's fleet, and how many fleets of this kind there are.

    The column `fleet` can be left out where there is only one.
    """
    count = len(getattr(fleets, kind))
    if count == 1 and not own.has("fleet"):
        return 0 * own.year, count
    return own.coded("fleet", fleets.codes(kind)), count


def _since(sampled: Ints, years: range) -> range:
    """The years from the first that was `sampled` to the end, or just the last if none was."""
    return range(sampled.min(initial=years[-1]), years.stop)


def _catches(own: YearlyTable, years: range, fleets: Fleets, doubts: list[str]) -> Floats:
    """The catches as (year,), or as (fishery, year) if there are several fisheries."""
    if absent := sorted(set(years) - set(own.year.tolist())):
        raise InputError(f"catch lacks {spans(absent)}. Give every year, with 0 for no fishing.")
    fleet, count = _fleet_of(own, fleets, "fishery")
    catches = own.by_year(own.numbers("catch"), years, fleet, count)
    if not catches.any():
        raise InputError("Every catch is 0, so nothing tells the stock's size.")
    for k, name in enumerate(fleets.fishery):
        listed_years = own.year[fleet == k]
        if gaps := sorted({*range(listed_years.min(), years.stop)} - {*listed_years.tolist()}):
            doubts.append(f"catch has no row for {name!r} in {spans(gaps)}, so it is taken as 0.")
    return catches


def _amounts(
    kind: str, own: YearlyTable, years: range, fleets: Fleets, catches: Floats
) -> dict[str, Floats]:
    """The logarithms by year of survey biomass, discards or mean weights, and their weights 1/se².

    A survey's arrays cover all the years. The others begin at their first observation.
    """
    fleet, count = _fleet_of(own, fleets, "survey" if kind == "survey" else "fishery")
    if kind == "discards":
        landed = catches.reshape(count, -1)[fleet, own.year - years.start]
        for k in np.flatnonzero(landed == 0)[:1]:
            raise own.refusal(k, "year", "a year with no catch. Discards need landings too")
    own_years = years if kind == "survey" else _since(own.year, years)
    logs, weights = np.log(own.numbers(_AMOUNTS[kind], 1e-300)), own.numbers("se", 1e-6) ** -2
    return {
        f"log_{kind}": own.by_year(logs, own_years, fleet, count),
        f"{kind}_weight": own.by_year(weights, own_years, fleet, count),
    }


def _index(own: YearlyTable, years: range, doubts: list[str]) -> Floats:
    """The (year,) index of growth, with 0 in a year that has no value."""
    index = own.by_year(own.numbers("value", -1e300), years)
    known = index[np.isin(years, own.year)]
    if len(known) < 2 or not np.ptp(known) or np.abs(known).max() > 10:
        raise InputError(
            "index must vary in the years of catch, by a few units about 0. Standardise it."
        )
    if 5 * len(lacking := np.setdiff1d(years, own.year)) > len(years):
        doubts.append(f"index has no value in {spans(lacking)}, so growth there is taken as usual.")
    if abs(known.mean()) > known.std():
        doubts.append("The index is far from 0 on average, and base growth is that at 0.")
    return index


def _lengths(own: YearlyTable, species: Species, years: range, fleets: Fleets) -> dict[str, Floats]:
    """The counts by length of landings, surveys and any discards, and which years are unsexed."""
    fleet, fisheries = own.coded("fleet", fleets.codes("fishery", "survey")), len(fleets.fishery)
    is_discarded = (
        own.coded("part", _PART | {"": 0, "nan": 0}) > 0 if own.has("part") else fleet < 0
    )
    for k in np.flatnonzero(is_discarded & (fleet >= fisheries))[:1]:
        raise own.refusal(k, "part", "but a survey has no discards")
    kinds = {
        "fishery": [(fleet == k) & ~is_discarded for k in range(fisheries)],
        "survey": [fleet == fisheries + k for k in range(len(fleets.survey))],
        "discarded": [(fleet == k) & is_discarded for k in range(fisheries)],
    }
    data = {}
    for kind in [*kinds][: 3 if is_discarded.any() else 2]:
        own_years = _since(own.year[np.any(kinds[kind], 0)], years)
        samples = [counted(own, rows, species, own_years) for rows in kinds[kind]]
        both = samples[0] if len(samples) == 1 else map(np.stack, zip(*samples, strict=True))
        data[kind], data[f"{kind}_unsexed"] = both
    if not (data["fishery"].any() or data["survey"].any()):
        raise InputError("lengths holds no fish.")
    return data


def tables_of(species: Species, years: range, data: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """The sexed data of one fishery and one survey, as the arguments of `Assessment.fit`."""

    def samples(kind: str) -> pd.DataFrame:
        places = np.nonzero(data[kind])
        columns = {
            "year": years.stop - data[kind].shape[1] + places[1],
            "sex": np.array(SEXES)[places[2]],
            "length": np.array(species.bins)[places[0]],
            **dict(zip(["age"], places[3:], strict=False)),
            "count": data[kind][places],
        }
        return pd.DataFrame(columns).sort_values("year", kind="stable", ignore_index=True)

    def amounts(kind: str) -> pd.DataFrame:
        weights = data[f"{kind}_weight"]
        seen = weights > 0
        columns = {
            "year": np.array(years)[-len(seen) :][seen],
            _AMOUNTS[kind]: np.exp(data[f"log_{kind}"][seen]),
            "se": weights[seen] ** -0.5,
        }
        return pd.DataFrame(columns)

    lengths = [samples(fleet).assign(fleet=fleet) for fleet in Fleets._fields]
    if "discarded" in data:
        lengths = [one.assign(part="landed") for one in lengths]
        lengths.append(samples("discarded").assign(fleet="fishery", part="discarded"))
    return {
        "catch": pd.DataFrame({"year": years, "catch": data["catch"]}),
        **{kind: amounts(kind) for kind in _AMOUNTS if f"log_{kind}" in data},
        "lengths": pd.concat(lengths, ignore_index=True),
        "ages": samples("ages"),
        "index": pd.DataFrame({"year": years, "value": data["index"]}),
    }
