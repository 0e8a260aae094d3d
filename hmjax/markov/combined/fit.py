"""A fit of `Regimes` to a user's columns: decoding, simulation and forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.markov.combined.decoding import SequenceDecoding
from hmjax.markov.combined.forecast import forecast_of
from hmjax.markov.results.fit import RegimeFit
from hmjax.markov.results.forecast import Forecast
from hmjax.markov.results.simulation import numbered
from hmjax.markov.rows import KNOWN, cells, column, given
from hmjax.markov.sequences.table import SequenceTable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DensityFit(RegimeFit):
    """The result of `Regimes.fit`: a `RegimeFit` that can also simulate and forecast.

    Each of the density's parameters is estimated in the data's units, as an array whose first axis
    is the regime. The fit's frames have the data's calendar as their index, under the sequences'
    names if there are any, so that `fit.path["b"]` is the path of sequence "b".

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> counts = np.random.default_rng(0).poisson(np.repeat([3, 9, 3, 9], 30))  # simulated
        >>> fit = hmjax.Regimes(hmjax.observations.Poisson()).fit(counts)
        >>> fit.forecast(3).mean.round(1).tolist()
        [8.2, 8.2, 8.1]
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release stored a plain `Decoding`. The regimes that it found are kept."""
        vars(self).update(state)
        if "decoding" in state and not isinstance(state["decoding"], SequenceDecoding):
            stored = vars(vars(self).pop("decoding"))
            vars(self.decoding).update({k: stored[k] for k in stored.keys() & {"_decoded"}})

    @cached_property
    def decoding(self) -> SequenceDecoding:
        """The regimes, shifts and residuals of the fitted data."""
        return SequenceDecoding(self.model.likelihood, self.working.estimates, self.rows)

    def decode(
        self, data: Any, *, by: str | None = None, time: str | None = None, groups: bool = True
    ) -> SequenceDecoding:
        """Find the regimes of new or longer data under these estimates, without fitting again.

        Args:
            data: Data with the fitted columns, as for `Regimes.fit`.
            by: The column that tells sequences apart. By default it is the fit's own, if the data
                have it.
            time: The column that holds the calendar, with the same default.
            groups: If false, the formulas' effects by group are 0, as for an animal that is new.

        Returns:
            Their regime probabilities, shifts and residuals.

        Raises:
            InputError: If no path of regimes allows the data under these estimates.
        """
        calendar, names = self.decoding.calendar, _names_in(data)
        if by is None and calendar.sequences is not None and calendar.sequences.name in names:
            by = calendar.sequences.name
        if time is None and calendar.source in names and calendar.source == calendar.times.name:
            time = calendar.source
        table = SequenceTable.of(data, by, time)
        model = self.model.for_new_data(table)
        if not groups:
            model.terms = tuple(one.without_groups() for one in model.terms)
        rows = model.rows_of(table, like=self.rows)
        decoding = SequenceDecoding(model.likelihood, self.working.estimates, rows)
        if np.isfinite(self.nll):
            decoding.check_possible()
        return decoding

    def simulate(self, replicates: int = 1, *, seed: int = defaults.SEED) -> pd.DataFrame:
        """Draw new paths of regimes, and observations along them, under the estimates.

        They have the data's sequences, covariates, gaps and rounding. Lags follow the simulated
        values. Each data set draws its own effects by group, and smooths stay as they were fitted.

        Args:
            replicates: The number of data sets.
            seed: The seed of the random numbers.

        Returns:
            A row for each `replicate` and step, with the calendar's columns, the model's columns
            and the true `regime`.
        """
        drawn, paths = self.simulated_rows(numbered(replicates), seed)
        index, calendar = self.decoding.index, self.decoding.calendar
        nan_in_gaps = np.where(drawn["observed"] > 0, 1.0, np.nan)
        labels = {model.name: model.labels for model, _ in self.decoding.emission.parts}
        own = {}
        for name in (*self.decoding.emission.columns, *self.model.chain.covariates):
            is_the_calendar = name == calendar.source == calendar.times.name
            if not is_the_calendar and (given(name) in drawn or column(name) in drawn):
                padded = (
                    drawn[given(name)]
                    if given(name) in drawn
                    else nan_in_gaps * drawn[column(name)]
                )
                values = pd.Series(padded[:, : len(index)].ravel())
                own[name] = (
                    values.map(dict(enumerate(labels[name]))) if labels.get(name) else values
                )
        for name in (name for one in self.model.terms for name in one.reads if name not in own):
            if name not in index.names:
                own[name] = pd.Series(drawn[cells(name)][:, : len(index)].ravel())
        if (known := self.model.chain.known) is not None:
            own[known] = pd.Series(drawn[KNOWN][:, : len(index)].ravel()).replace(0, np.nan)

        replicate, step = np.indices((replicates, len(index))).reshape(2, -1)
        levels = [(name, index.get_level_values(k)[step]) for k, name in enumerate(index.names)]
        regime = paths[:, : len(index)].ravel() + 1
        added: dict[str, Any] = {}
        for name, values in [*levels, ("replicate", replicate), ("regime", regime)]:
            while name in own or name in added:  # the user's columns keep their names
                name = f"{name}_"
            added[name] = values
        *of_calendar, first, last = added
        return pd.DataFrame(added | own)[[first, *of_calendar, *own, last]]

    def forecast(
        self,
        years: int = 10,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        after: Any = None,
        sequence: object = None,
        column: str | None = None,
        groups: bool = True,
    ) -> Forecast:
        """Forecast the regimes, and the observation too if all its covariates are known.

        With lags or earlier regimes, the observation's distribution beyond the first step is a
        mixture over simulated paths.

        Args:
            years: How many steps ahead, up to 1,000.
            covariates: By name, one value or one for each step ahead. A covariate of the
                transitions that is not given stays at its mean, and a formula's column at its last
                value.
            after: Newer data, as for `decode`. The forecast then starts from their end.
            sequence: The name of the sequence to continue, where there are several.
            column: The observed column to forecast, where there are several.
            groups: As for `decode`, of the data `after`.

        Returns:
            The forecast, which takes the estimates as known.
        """
        decoding = self.decoding if after is None else self.decode(after, groups=groups)
        ahead = {} if covariates is None else dict(covariates)
        return forecast_of(decoding.sequence(sequence), years, ahead, column)


def _names_in(data: Any) -> list[object]:
    """The names of the data's columns, and of the levels of its index."""
    levels = data.index.names if isinstance(data, pd.Series | pd.DataFrame) else []
    return [*levels, *(data if isinstance(data, Mapping | pd.DataFrame) else [])]
