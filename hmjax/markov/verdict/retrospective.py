"""How many years passed before each shift could be seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax.core.arrays import Progress
from hmjax.display import Shown
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import resized, stacked
from hmjax.markov.verdict.comparison import Comparison
from hmjax.markov.verdict.selection import Selection, compare

_NEAR = 2
"""A shift in the same direction within this many years is the same shift."""


@dataclass(frozen=True, eq=False, repr=False)
class Retrospective(Shown):
    peels: pd.DataFrame
    """By last year of data: the regimes selected then, and their shifts."""
    shifts: pd.DataFrame
    """By shift: `first_seen`, `seen_since` without a break, and the `delay` until then."""

    def _parts(self) -> list[object]:
        return [self.shifts]


def retrospective(
    whole: Comparison, models: Sequence[RegimeModel], how: Selection, progress: Progress = None
) -> Retrospective:
    """Repeat a comparison with the data that there were in each year since its first shift."""
    fit = whole.every_fit[0]
    final = _directions(whole)
    seen = fit.years[fit.rows["observed"][0, : len(fit.years)] > 0]
    ends = seen[seen >= min(final, default=seen[-1])]
    width = fit.rows["observed"].shape[1]
    peeled = [resized(fit.rows, end - fit.years[0] + 1, width) for end in ends[:-1]]
    earlier = compare(models, [stacked(peeled)], how, progress)[0] if peeled else []
    comparisons = [*earlier, whole]
    views = [_directions(comparison) for comparison in comparisons]

    table = []
    for year, direction in final.items():
        sees = np.array(
            [any(abs(y - year) <= _NEAR and d == direction for y, d in v.items()) for v in views]
        )
        sees &= ends >= year
        since = ends[np.logical_and.accumulate(sees[::-1])[::-1]][0]
        table.append([year, ends[sees][0], since, since - year])
    peels = {
        "selected": [c.selected for c in comparisons],
        "shifts": [list(view) for view in views],
    }
    return Retrospective(
        pd.DataFrame(peels, pd.Index(ends, name="last_year"), dtype=object),
        pd.DataFrame(table, columns=["year", "first_seen", "seen_since", "delay"]),
    )


def _directions(comparison: Comparison) -> dict[int, bool]:
    """Whether each shift of the selected fit is to a higher regime."""
    if comparison.best is None:
        return {}
    path = comparison.best.path
    return {year: bool(path[year] > path[year - 1]) for year in comparison.best.shifts}
