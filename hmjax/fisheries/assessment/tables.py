"""A user's tables, checked, as the arrays that the likelihood takes; and back."""

from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, listed
from hmjax.fisheries.assessment.species import SEXES, Species
from hmjax.io.tables import cells
from hmjax.io.tables.rows import spans
from hmjax.io.tables.table import Table

_SEX = {"female": 0, "f": 0, "male": 1, "m": 1, "unsexed": 2, "u": 2}
_FLEET = {"fishery": 0, "survey": 1}


class _Columns:
    def __init__(self, name: str, frame: Any, years: range = range(0)) -> None:
        frame = (
            frame.rename(frame.name or "value").rename_axis("year").to_frame()
            if isinstance(frame, pd.Series)
            else frame
        )
        self.table = Table.of(frame, name)
        self.every = np.arange(len(self.table.rows))
        self.year = self.whole("year")
        for k in np.flatnonzero(~np.isin(self.year, years))[:1] if years else ():
            raise self.refusal(k, "year", f"outside the years of catch, {spans(years)}")

    def place(self, name: str) -> int:
        names = [own.strip().lower() for own in self.table.names]
        if names.count(name) != 1:
            raise InputError(
                f"{self.table.source} needs one column {name!r}, and has {listed(names)}."
            )
        return names.index(name)

    def refusal(self, row: Any, name: str, why: str) -> InputError:
        column = self.place(name)
        return InputError(f"{self.table.at(row, column)} {self.table.quoted(row, column)}, {why}.")

    def whole(self, name: str) -> Ints:
        column = self.place(name)
        return cells.whole_numbers(
            self.table, self.every, column, self.table.numbers(column)[:, 0], "a whole number"
        )

    def numbers(self, name: str, least: float = 0.0) -> Floats:
        values = self.table.numbers(self.place(name))[:, 0]
        for k in np.flatnonzero(~((values >= least) & (values < np.inf)))[:1]:
            wanted = "a number" + " from 0 up" * (least == 0) + " above 0" * (least > 0)
            raise self.refusal(k, name, f"and must be {wanted}. Correct it, or remove the row")
        return values

    def coded(self, name: str, codes: dict[str, int]) -> Ints:
        found = np.array(
            [codes.get(text.strip().lower(), -1) for text in self.table.labels(self.place(name))],
            int,
        )
        for k in np.flatnonzero(found < 0)[:1]:
            raise self.refusal(k, name, f"and must be one of {', '.join(codes)}")
        return found

    def by_year(self, values: Floats, years: range) -> Floats:
        """0 in a year that is absent."""
        cells.refuse_repeats(self.table, self.every, [self.place("year")], self.year)
        return pd.Series(values, self.year).reindex(years, fill_value=0.0).to_numpy()


def arrays_of(
    species: Species, catch: Any, survey: Any, lengths: Any, ages: Any, index: Any
) -> tuple[range, dict[str, Any], list[str]]:
    """The years, the data, and any warnings."""
    own, doubts = _Columns("catch", catch), []
    if len(own.year) < 5:
        raise InputError(f"catch needs at least 5 years, and has {len(own.year)}.")
    years = cells.year_span("catch", own.year)
    if absent := sorted(set(years) - set(own.year.tolist())):
        raise InputError(f"catch lacks {spans(absent)}. Give every year, with 0 for no fishing.")
    data: dict[str, Any] = {"catch": own.by_year(own.numbers("catch"), years)}
    if not data["catch"].any():
        raise InputError("Every catch is 0, so nothing tells the stock's size.")
    data |= dict.fromkeys(["index", "log_survey", "survey_weight"], np.zeros(len(years)))
    if survey is not None:
        own = _Columns("survey", survey, years)
        data["log_survey"] = own.by_year(np.log(own.numbers("biomass", 1e-300)), years)
        data["survey_weight"] = own.by_year(own.numbers("se", 1e-6) ** -2, years)
    if index is not None:
        own = _Columns("index", index)
        data["index"] = own.by_year(own.numbers("value", -1e300), years)
        known = data["index"][np.isin(years, own.year)]
        if len(known) < 2 or not np.ptp(known) or np.abs(known).max() > 10:
            raise InputError(
                "index must vary in the years of catch, by a few units about 0. Standardise it."
            )
        if abs(known.mean()) > known.std():
            doubts.append("The index is far from 0 on average, and base growth is that at 0.")

    own = _Columns("lengths", lengths, years)
    fleet = own.coded("fleet", _FLEET)
    for name, code in _FLEET.items():
        data |= _counted(name, own, fleet == code, species, years, doubts)
    if not (data["fishery"].any() or data["survey"].any()):
        raise InputError("lengths holds no fish.")
    own = _Columns(
        "ages",
        pd.DataFrame(columns=["year", "sex", "length", "age", "count"]) if ages is None else ages,
        years,
    )
    return years, data | _counted("ages", own, own.every >= 0, species, years, doubts), doubts


def _counted(
    kind: str, own: _Columns, rows: Any, species: Species, years: range, doubts: list[str]
) -> dict[str, Floats]:
    """(bin, year, sex), and for ages (bin, year, sex, age). An unsexed fish is half of each."""
    length, count, sex = (
        own.numbers("length")[rows],
        own.numbers("count")[rows],
        own.coded("sex", _SEX)[rows],
    )
    first, bins = (
        own.year[rows].min(initial=years[-1]),
        np.searchsorted(species.bins[1:], length, "right"),
    )
    places, shape = [bins, own.year[rows] - first, sex], [len(species.bins), years.stop - first, 3]
    if kind == "ages":
        own.numbers("age")
        places.append(np.minimum(own.whole("age"), species.oldest))
        shape.append(species.oldest + 1)
    counts: Any = np.zeros(shape)
    np.add.at(counts, tuple(places), count)
    present: Any = counts.reshape(*shape[:3], -1).any((0, 3))
    for k in np.flatnonzero(present[:, 2] & present[:, :2].any(1))[:1]:
        raise InputError(
            f"{own.table.source} has both sexed and unsexed fish in {first + k}. Keep one kind."
        )
    if counts[[0, -1]].sum() > 0.5 * counts.sum():
        raise InputError(
            f"Most of the fish in {own.table.source} are in the first or last bin, which span "
            f"{species.bins[0]:g} to {species.bins[-1]:g}. Check the unit of length, and the bins."
        )
    if counts.any() and counts.reshape(*shape[:2], -1).sum((0, 2)).max() < 1.01:
        doubts.append(f"No year has over one fish in {kind}. Give counts, and not shares.")
    return {kind: counts[:, :, :2] + counts[:, :, 2:] / 2, f"{kind}_unsexed": present[:, 2] * 1.0}


def tables_of(species: Species, years: range, data: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Sexed data as the arguments of `Assessment.fit`."""

    def counted(kind: str) -> pd.DataFrame:
        places = np.nonzero(data[kind])
        columns = {
            "year": years.stop - data[kind].shape[1] + places[1],
            "sex": np.array(SEXES)[places[2]],
        }
        columns |= {"length": np.array(species.bins)[places[0]]} | dict(
            zip(["age"], places[3:], strict=False)
        )
        return pd.DataFrame(columns | {"count": data[kind][places]}).sort_values(
            "year", kind="stable"
        )

    seen = data["survey_weight"] > 0
    survey = {
        "biomass": np.exp(data["log_survey"][seen]),
        "se": data["survey_weight"][seen] ** -0.5,
    }
    return {
        "catch": pd.DataFrame({"year": years, "catch": data["catch"]}),
        "survey": pd.DataFrame({"year": np.array(years)[seen], **survey}),
        "lengths": pd.concat(
            [counted(fleet).assign(fleet=fleet) for fleet in _FLEET], ignore_index=True
        ),
        "ages": counted("ages").reset_index(drop=True),
        "index": pd.DataFrame({"year": years, "value": data["index"]}),
    }
