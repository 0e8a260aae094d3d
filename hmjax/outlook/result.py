"""The outlook as a user gets it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hmjax.display import Shown
from hmjax.io.outliers import Outlier
from hmjax.outlook import words
from hmjax.outlook.model import OutlookModel
from hmjax.outlook.summaries import (
    LIMITS,
    RECENT_YEARS,
    Effect,
    History,
    Period,
    effect_of,
    history_of,
    period_of,
    without_last_year,
)

_PERIODS = (1, 5), (6, 10), (1, 10)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outlook(Shown):
    """Where productivity or growth stands, how much of that will last, and what to expect.

    `Recruitment.outlook` and `Growth.outlook` return one. Levels are ratios to the geometric mean
    of all the years, so 0.5 is half of the long-term average. Limits hold 80%. No random numbers
    are used. Printing it gives `sentence` and `details`.

    Attributes:
        now: The level of the last five years with data.
        periods: The mean level that is expected in years 1-5, 6-10 and 1-10 after the data.
        without_last_year: The first period's ratio without the last year, if that would change it
            by a factor of 1.4, or for growth by 4.5%. Otherwise it is None.
        history: The evidence for a lasting change, and for a step.
        effects: The effect of each covariate, by name.
        outliers: The years that are far out of line with the rest.
        notes: Sentences on how the series was made.
        warnings: Sentences on what could mislead.
        is_shared: Whether it is of several stocks together, and so advises on none.
        model: The posterior behind all this.

    Example:
        >>> import hmjax
        >>> outlook = hmjax.Recruitment().outlook(hmjax.example("recruitment"))  # simulated
        >>> print(outlook.change, outlook.abrupt, round(outlook.now, 1))
        lasting 1998 0.5
        >>> print(outlook.table()[["first", "last", "ratio"]].round(1).to_string(index=False))
         first  last  ratio
             1     5    0.5
             6    10    0.5
             1    10    0.5
    """

    now: float
    periods: tuple[Period, ...]
    without_last_year: float | None
    history: History
    effects: Mapping[str, Effect]
    outliers: Sequence[Outlier]
    notes: Sequence[str]
    warnings: Sequence[str]
    is_shared: bool
    model: OutlookModel

    @staticmethod
    def of(
        model: OutlookModel,
        outliers: Sequence[Outlier] = (),
        warnings: Sequence[str] = (),
        is_shared: bool = False,
    ) -> "Outlook":
        """Summarise a model."""
        series, periods = model.series, tuple(period_of(model, *years) for years in _PERIODS)
        plain = model.without(range(len(model.paths)))  # a change that they explain is one still
        return Outlook(
            now=float(np.exp(plain.log_ratios()[-RECENT_YEARS:].mean())),
            periods=periods,
            without_last_year=without_last_year(model, periods[0]),
            history=history_of(plain),
            is_shared=is_shared,
            effects={one.name: effect_of(model, k) for k, one in enumerate(model.paths)},
            outliers=tuple(outliers),
            notes=(*series.notes, *words.on_gaps(model)),
            warnings=(*[words.EXACT] * series.is_exact, *warnings),
            model=model,
        )

    @property
    def change(self) -> str:
        """Whether the level has changed in a way that lasts: "lasting", "none" or "unclear"."""
        return self.history.change

    @property
    def abrupt(self) -> int | None:
        """The first year of the new level if there was clearly a step, and otherwise None."""
        return self.history.abrupt

    @property
    def sentence(self) -> str:
        """The answer, in one line."""
        return words.headline(self.model.series, self.now, self.periods[0], self.without_last_year)

    @property
    def details(self) -> list[str]:
        """A line each on the present, the two periods ahead, the history and each covariate."""
        series = self.model.series
        return [
            words.of_now(series, self.now),
            *(words.of_period(series, one) for one in self.periods[:2]),
            words.of_history(self.history),
            *(words.of_effect(series, *each) for each in self.effects.items()),
            words.SHARED if self.is_shared else words.of_advice(series, self.periods[0]),
            *self.notes,
        ]

    def table(self) -> pd.DataFrame:
        """The `periods` as a data frame."""
        return pd.DataFrame(self.periods)

    def levels(self) -> pd.DataFrame:
        """The level through time, with a row for each year with data and each of the next ten.

        Returns:
            `ratio` is the observation over the long-term average. `level` is what lasts of it, from
            `lower` to `upper`. After the data those three are the forecast of the year's `ratio`.
        """
        return self._levels.copy()

    @cached_property
    def _levels(self) -> pd.DataFrame:
        model, ahead = self.model, np.arange(1, self.periods[-1].last + 1)
        each = [*model.levels(), *(model.period(k, k) for k in ahead.tolist())]
        years = pd.Index([*model.series.years, *(model.series.years[-1] + ahead)], name="year")
        logs = [[one.quantile(share) for share in (0.5, *LIMITS)] for one in each]
        frame = pd.DataFrame(np.exp(logs), years, ["level", "lower", "upper"])
        frame.insert(
            0, "ratio", pd.Series(np.exp(model.posterior.log_ratios()), model.series.years)
        )
        return frame

    def record(self) -> dict[str, Any]:
        """The outlook as a dict, with the keys that `--json` prints."""
        return {
            "now": self.now,
            "change": self.change,
            "abrupt": self.abrupt,
            "sentence": self.sentence,
            "periods": [one._asdict() for one in self.periods],
            "details": self.details,
            "last_year": int(self.model.series.years[-1]),
            "without_last_year": self.without_last_year,
            "history": self.history._asdict(),
            "covariates": [{"name": name, **one._asdict()} for name, one in self.effects.items()],
            "outliers": [one._asdict() for one in self.outliers],
            "warnings": list(self.warnings),
        }

    def _parts(self) -> list[object]:
        first = (one.sentence for one in self.outliers)
        return [*first, self.sentence, *self.details, *self.warnings]
