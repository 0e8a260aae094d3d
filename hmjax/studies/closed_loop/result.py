"""What the closed loop found, by world and rule."""

from itertools import count, takewhile

import numpy as np
import pandas as pd

from hmjax.advice.harvest import risk_columns, variability
from hmjax.core.arrays import Bools, Floats
from hmjax.studies.closed_loop.manager import FINDING, FIXED
from hmjax.studies.results import StudyResult

_ALARMS = ["false_alarms", "false_alarm_years", "found", "delay"]


class ClosedLoop(StudyResult):
    """Each rule's yield and risk in each world, as `closed_loop` returns them.

    It is a :class:`~hmjax.studies.results.StudyResult` whose scenarios are the worlds, and whose
    models are the rules.
    """

    def by_year(self, scenario: int, rule: str, name: str) -> Floats:
        """One quantity in every run and year, as an array of shape (run, year).

        Args:
            scenario: The number of the world, from 1.
            rule: One of the rules that were run, such as "fixed".
            name: "yield", in the unit of SSB, "ssb_over_blim", or "f", the F that the manager set.
                The rule "finding" also has "found", which is 1 in a year when it reported a shift.
        """
        keys = ((scenario, rule, f"{name}[{year}]") for year in count())
        found = takewhile(self.values.__contains__, keys)
        return np.transpose([self.values[key].estimate for key in found])

    def table(self) -> pd.DataFrame:
        """The yield, the risk and the alarms, with a row for each world and rule.

        Returns:
            A data frame with these columns. The last four are for the rule "finding" alone.

            - `yield` is the mean a year, in the unit of SSB. `over_fixed` is its ratio to the fixed
              rule's, and `over_fixed_mc` is that ratio's Monte Carlo standard error.
            - `variability`, the risks and `years_to_rebuild` are as in `Harvest.table`.
            - `false_alarms` is the share of replicates in which a shift was ever reported before
              there was one, and `false_alarm_years` is the share of those years.
            - `found` is the share of replicates in which a true shift was reported by the end.
              `delay` is the median number of year classes since the shift that the manager had seen
              by then. It is infinite if most replicates never reported the shift.
        """
        rows = []
        for scenario, world in self.scenarios.iterrows():
            of_fixed = self.by_year(scenario, FIXED, "yield").mean(1)
            for rule in self.about["models"]:
                yields = self.by_year(scenario, rule, "yield")
                row = {"scenario": scenario, "rule": rule, "yield": yields.mean()}
                row |= _over_fixed(yields.mean(1), of_fixed) | {"variability": variability(yields)}
                row |= risk_columns(self.by_year(scenario, rule, "ssb_over_blim"), 1.0)
                if rule == FINDING:
                    shift = None if world["ratio"] == 1 else world["shift_after"]
                    row |= _alarms(self.by_year(scenario, rule, "found") > 0, shift)
                rows.append(row)
        table = pd.DataFrame(rows).astype({"years_to_rebuild": float})
        return self._labelled(table.reindex(columns=[*table.columns.union(_ALARMS, sort=False)]))

    def _parts(self) -> list[object]:
        return [self.table()]


def _over_fixed(own: Floats, of_fixed: Floats) -> dict[str, float]:
    """From each replicate's mean yield. Common random numbers keep the error small."""
    base = of_fixed.mean() or np.nan
    ratio = own.mean() / base
    error = pd.Series(own - ratio * of_fixed).sem() / base
    return {"over_fixed": ratio, "over_fixed_mc": error}


def _alarms(found: Bools, shift_after: int | None) -> dict[str, float]:
    """From whether each (run, year) had a shift reported. A year sees only earlier recruits."""
    before, after = np.hsplit(found, [found.shape[1] if shift_after is None else shift_after + 1])
    alarms = {"false_alarms": before.any(1).mean(), "false_alarm_years": before.mean()}
    if not after.size:
        return alarms
    delays = np.where(after.any(1), after.argmax(1) + 1, np.inf)
    delay = np.quantile(delays, 0.5, method="inverted_cdf")
    return alarms | {"found": after.any(1).mean(), "delay": delay}
