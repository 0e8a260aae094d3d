"""What given parameters say of a user's sequences, on the user's calendar."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from hmjax import defaults
from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, checked_seed, whole_number
from hmjax.markov.combined.laying_out import CALENDAR, calendar_of, given
from hmjax.markov.combined.likelihood import CombinedLikelihood, Inside
from hmjax.markov.combined.simulation import Simulation
from hmjax.markov.likelihood import Decoded
from hmjax.markov.results.decoding import Decoding, ResidualChecks, checks_of
from hmjax.markov.rows import Rows, column, padded_width, resized, take
from hmjax.markov.sequences.calendar import Calendar

_STEPS_AT_ONCE = 2**16
_TABLES_AT_ONCE = 512
_PATHS_FOR_INTERVALS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class SequenceDecoding(Decoding):
    """The `Decoding` of a `Regimes` model, whose frames have the data's own index.

    That is the time, under the sequence's name where there are several.
    """

    likelihood: CombinedLikelihood

    @cached_property
    def calendar(self) -> Calendar:
        """The steps, and the sequences that they belong to."""
        return calendar_of(self.rows)

    @property
    def years(self) -> Ints:
        """The time of each step, whether or not those are years."""
        return self.calendar.times.to_numpy()

    @property
    def index(self) -> pd.Index:
        """The index of its data frames, which is the time, under any sequence's name."""
        return self.calendar.index

    @property
    def data(self) -> pd.DataFrame:
        """The columns that the model reads, with NaN in their gaps. Text is there as codes."""
        seen = np.where(self.rows["observed"] > 0, 1.0, np.nan)
        values = {
            name: self.rows[given(name)]
            if given(name) in self.rows
            else seen * self.rows[column(name)]
            for name in self.likelihood.emission.columns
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

    def draw_paths(self, draws: int, *, seed: int = defaults.SEED) -> Ints:
        """(draw, step) paths of regimes given the data, as for `Decoding.draw_paths`."""
        if not self.likelihood.has_memory:
            return super().draw_paths(draws, seed=seed)
        whole_number("draws", draws, 1, 1_000_000)
        paths = self.likelihood.drawn_paths(self.p, self.rows, draws, checked_seed(seed))
        return paths[:, : len(self.index)]

    def residuals(self) -> pd.DataFrame:
        """The residuals, as for `Decoding.residuals`.

        With several columns, the first level of the index names them. The quantile residuals of
        counts and of exact zeros are randomised.
        """
        frames, length = {}, len(self.index)
        for name, whole in self.likelihood.emission.of_each_column(self.p, self.rows).items():
            at_once = _TABLES_AT_ONCE if whole.model.is_tabulated_by_step else _STEPS_AT_ONCE
            stride, parts = max(1, at_once // self.likelihood.states.cases), []
            for first in range(0, length, stride):
                steps = slice(first, min(first + stride, length))
                own, probabilities = whole.part(steps), self.inside.predicted[0, steps, None]
                place = np.clip((probabilities * own.place).sum((1, 2)), 1e-300, 1 - 1e-16)
                distances = np.broadcast_to(own.standardised(own.observed), probabilities.shape)[
                    :, 0
                ]
                along_path = np.take_along_axis(distances, self.inside.cases[0, steps, None], 1)
                parts.append(np.column_stack([special.ndtri(place), along_path]))
            frame = pd.DataFrame(np.vstack(parts), self.index, ["quantile", "standardised"])
            frames[name] = frame[~np.isnan(whole.observed[:length, 0, 0])].dropna(subset="quantile")
        return pd.concat(frames, names=["series"]) if len(frames) > 1 else frames.popitem()[1]

    def residual_checks(self) -> ResidualChecks:
        """Test whether the quantile residuals are independent and normal.

        Several columns are each tested alone. Each p-value is then the least among them, times
        their number (Bonferroni's correction).
        """
        scores, names = self.residuals()["quantile"], self.likelihood.emission.observed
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

    def simulated(
        self, rows: Rows, paths: Ints | None, randoms: Sequence[np.random.Generator]
    ) -> tuple[Rows, Ints]:
        return Simulation(self.likelihood, self.p, rows, randoms).run(paths)

    @property
    def inside(self) -> Inside:
        """What the data say of the chain's states."""
        return self._fully[1]

    @property
    def _firsts(self) -> Ints:
        return self.calendar.firsts

    def _beginnings(self, previous: int, shift: int, following: int) -> Floats:
        """As in `Decoding`, but counted in drawn paths if the chain has a memory.

        Given the data, such a chain is not Markov in its regimes.
        """
        if not self.likelihood.has_memory:
            return super()._beginnings(previous, shift, following)
        held = self._drawn[:, previous:following] == self._decoded.path[0, shift]
        at = shift - previous
        since = at + 1 - held[:, at::-1].argmin(1)
        began = np.where(held[:, at], since, at + held[:, at:].argmax(1))
        counts = np.where(held[:, at], ~held[:, :at].all(1), held[:, at:].any(1))
        return (
            np.bincount(began[counts] - 1, minlength=following - previous - 1) / len(held) + 1e-300
        )

    @cached_property
    def _drawn(self) -> Ints:
        return self.draw_paths(_PATHS_FOR_INTERVALS).astype(np.int8)

    @cached_property
    def _fully(self) -> tuple[Decoded, Inside]:
        return self.likelihood.decode_fully(take(self.p, None), self.rows)

    @cached_property
    def _decoded(self) -> Decoded:
        return self._fully[0]
