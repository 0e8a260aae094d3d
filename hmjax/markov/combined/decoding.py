"""What given parameters say of a user's sequences, on the user's calendar."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.markov.combined.emission import Combined
from hmjax.markov.combined.lagged import LaggedSimulation
from hmjax.markov.results.decoding import Decoding, ResidualChecks, checks_of
from hmjax.markov.rows import CALENDAR, column, given, padded_width, resized, take
from hmjax.markov.simulation import Simulation


@dataclass(frozen=True, eq=False, repr=False)
class SequenceDecoding(Decoding):
    """The `Decoding` of a `Regimes` model, whose frames have the data's own index.

    That is the time, under the sequence's name where there are several.
    """

    @property
    def emission(self) -> Combined:
        """The models of its columns."""
        assert isinstance(self.likelihood.emission, Combined)
        return self.likelihood.emission

    @property
    def data(self) -> pd.DataFrame:
        """The columns that the model reads, with NaN in their gaps. Text is there as codes."""
        seen = np.where(self.rows["observed"] > 0, 1.0, np.nan)
        values = {
            name: self.rows[given(name)]
            if given(name) in self.rows
            else seen * self.rows[column(name)]
            for name in self.emission.columns
        }
        return pd.DataFrame(take(values, (0, slice(len(self.calendar)))), self.index)

    def sequence(self, name: object = None) -> "SequenceDecoding":
        """The decoding of the sequence called `name`. An only sequence need not be named."""
        span = self.calendar.span(name)
        if self.calendar.sequences is None:
            return self
        length = span.stop - span.start
        own = {key: array[:, span] if array.ndim > 1 else array for key, array in self.rows.items()}
        own[CALENDAR] = own[CALENDAR].copy()
        own[CALENDAR].fill(self.calendar.part(span))
        return SequenceDecoding(self.likelihood, self.p, resized(own, length, padded_width(length)))

    def check_possible(self) -> None:
        """Refuse data that no path of regimes allows under these parameters."""
        if (step := int(self.inside.first_impossible[0])) < len(self.index):
            raise InputError(
                f"Under these estimates no regime allows the data at {self.index[step]}, or their "
                "density is NaN. Correct them, make them NaN for a gap, or fit again with them."
            )

    def residual_checks(self) -> ResidualChecks:
        """Test whether the quantile residuals are independent and normal.

        Several columns are each tested alone. Each p-value is then the least among them, times
        their number (Bonferroni's correction).
        """
        scores, names = self.residuals()["quantile"], self.emission.observed
        each = []
        for own in (
            [scores] if len(names) == 1 else [scores[name] for name in scores.index.unique(0)]
        ):
            # Gaps between the sequences keep a lag from leading into the next.
            by_step = own.reindex(self.index).to_numpy()
            each.append(
                checks_of(np.insert(by_step, self.calendar.firsts[1:].repeat(5), np.nan)[None])
            )
        table = pd.DataFrame(each).dropna()
        if table.empty:
            return each[0]
        least = (table.min() * len(table)).clip(upper=1.0)
        strongest = table["autocorrelation"][table["autocorrelation_p"].idxmin()]
        return ResidualChecks(
            float(strongest), float(least["autocorrelation_p"]), float(least["normality_p"])
        )

    @property
    def _simulation(self) -> type[Simulation]:
        return LaggedSimulation if self.emission.own_lags else Simulation
