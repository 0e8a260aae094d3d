"""How many steps passed before each shift could be seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax.core.arrays import Progress
from hmjax.display import Shown
from hmjax.errors import InputError
from hmjax.markov.model import RegimeModel
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.model_selection.selection import Selection, compare
from hmjax.markov.rows import resized, width_of

_NEAR = 2
"""A shift in the same direction within this many steps is the same shift."""


@dataclass(frozen=True, eq=False, repr=False)
class Retrospective(Shown):
    """How model selection changed as the data grew. A model's `retrospective` returns one.

    A *peel* is the series cut off at an earlier time. A peel sees a shift if its selected fit has
    one in the same direction within two time steps of it.

    Attributes:
        peels: A row for each peel, by its `last_year`, with the number of regimes `selected` then
            and the times of their `shifts`.
        shifts: A row for each shift of the whole series, with its time as `year`, the end of the
            peel in which it was `first_seen`, the time that it has been `seen_since` without a
            break, and the `delay` in steps from the shift until then.
    """

    peels: pd.DataFrame
    shifts: pd.DataFrame

    def _parts(self) -> list[object]:
        return [self.shifts]


def retrospective(
    whole: Comparison, models: Sequence[RegimeModel], how: Selection, progress: Progress = None
) -> Retrospective:
    """Repeat a comparison with the data that there were at each time since its first shift."""
    rows, times = whole.every_fit[0].rows, whole.every_fit[0].decoding.index
    if times.nlevels > 1:
        raise InputError("A retrospective is of one sequence, and these data have several.")
    final_shifts = _rises(whole)
    with_data = np.flatnonzero(rows["observed"][0, : len(times)])
    last_steps = with_data[with_data >= min(final_shifts, default=with_data[-1])]

    peels = [resized(rows, last + 1, width_of(rows)) for last in last_steps[:-1]]
    comparisons = [*compare(models, peels, how, progress), whole]
    shifts_by_peel = [_rises(comparison) for comparison in comparisons]

    delays = []
    for step, rises in final_shifts.items():
        sees = np.array([_has_shift(shifts, step, rises) for shifts in shifts_by_peel])
        sees &= last_steps >= step
        sees_ever_after = np.logical_and.accumulate(sees[::-1])[::-1]
        since = last_steps[sees_ever_after][0]
        delays.append([*times[[step, last_steps[sees][0], since]], since - step])
    by_peel = {
        "selected": [comparison.selected for comparison in comparisons],
        "shifts": [times[list(shifts)].tolist() for shifts in shifts_by_peel],
    }
    return Retrospective(
        peels=pd.DataFrame(by_peel, times[last_steps].rename("last_year"), dtype=object),
        shifts=pd.DataFrame(delays, columns=["year", "first_seen", "seen_since", "delay"]),
    )


def _rises(comparison: Comparison) -> dict[int, bool]:
    """By the step of each shift of the selected fit, whether it is to a higher regime."""
    if comparison.best is None:
        return {}
    changes = np.diff(comparison.best.path.to_numpy())
    return {step + 1: bool(changes[step] > 0) for step in np.flatnonzero(changes).tolist()}


def _has_shift(shifts: Mapping[int, bool], step: int, rises: bool) -> bool:
    """Whether one of `shifts` lies near this step, and goes the same way."""
    return any(abs(other - step) <= _NEAR and up == rises for other, up in shifts.items())
