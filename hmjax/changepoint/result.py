"""The result of the change-point test, and its description in words."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from hmjax.changepoint.null import likeliest_curve
from hmjax.changepoint.series import LASTING_YEARS, YearlySeries
from hmjax.changepoint.shift_test import POWER, ShiftTest
from hmjax.changepoint.shifts import Shift, describe_shifts
from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import InputError, checked_seed

Name = TypeVar("Name", bound=Hashable)

SHIFT, RUNS, STEADY = "shift", "runs", "steady"

_BORDERLINE = (0.025, 0.1)
_BEYOND_BELIEF = 1000.0
"""A factor too large to be worth printing."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Finding(Shown):
    """A change-point test: whether a level shifted, by more than autocorrelation explains.

    `Recruitment.finding` and `Growth.finding` return one. Printing it gives `sentence` and
    `details`. A series that is too short to test, or lies on an exact curve, has the `kind`
    "steady" and a `p_value` of NaN.

    Attributes:
        kind: "shift" if the test for a shift has p ≤ 0.05. Otherwise it is "runs" if the errors are
            autocorrelated, and "steady" if they were not found to be.
        p_value: The p-value of the test for a shift. The least possible is 0.0001.
        replicates: The number of simulated series behind `p_value`.
        changes: Each shift's year and size, with their 95% intervals. There are at most two.
        trend: How a steady trend fits beside the shifts, as "worse", "as well" or "better". It is
            None without a shift.
        detectable: The least factor, up or down, by which a shift in the middle of the series would
            be found with 80% power. It is NaN if a shift was found.
        phi: The errors' lag-1 autocorrelation. It is taken about the shifts if there are any, and
            is otherwise corrected for its bias.
        runs_p_value: The p-value of the test for autocorrelation. It is NaN if a shift was found.
        series: The yearly values that were tested, on a log scale.
        curve: The position of the likeliest curve among `series.curves`.

    Example:
        >>> import hmjax
        >>> finding = hmjax.Recruitment().finding(hmjax.example("recruitment"))  # simulated
        >>> print(finding.table().round(2).to_string(index=False))
         year  year_lower  year_upper  ratio  ratio_lower  ratio_upper direction
         1998        1998        1999   0.32         0.27         0.37      down
    """

    kind: str
    p_value: float = np.nan
    replicates: int = 0
    changes: tuple[Shift, ...] = ()
    trend: str | None = None
    detectable: float = np.nan
    phi: float = np.nan
    runs_p_value: float = np.nan
    series: YearlySeries
    curve: int = 0

    @property
    def shifts(self) -> list[int]:
        """The first year of each new level."""
        return [change.year for change in self.changes]

    @property
    def sentence(self) -> str:
        """The result in one sentence."""
        subject = self.series.subject.name.capitalize()
        if np.isnan(self.p_value):
            return f"These data cannot say whether {subject.lower()} shifted: {self._why_untested}."
        if self.kind == SHIFT:
            return self._of_shifts(subject)
        found = (
            f"is autocorrelated, and shows no lasting shift ({self._p})"
            if self.kind == RUNS
            else f"shows neither a lasting shift ({self._p}) nor autocorrelation"
        )
        if self.detectable > _BEYOND_BELIEF:
            return f"{subject} {found}, but this series could hardly have shown any shift."
        factor = _factor(self.detectable)
        return f"{subject} {found}, but a shift by less than a factor of {factor} could be missed."

    @property
    def details(self) -> list[str]:
        """Further sentences, for a reader who goes on."""
        if np.isnan(self.p_value):
            return list(self.series.notes)
        if self.kind == SHIFT:
            said = [
                f"The test allows for autocorrelation ({self.phi:.2f} about the levels). "
                "Brackets hold 95% intervals."
            ]
            if len(self.series.step_places) < LASTING_YEARS:
                said.append("So short a series leaves few years for a lasting level to begin in.")
            if self.trend != "worse":
                how = "as well as" if self.trend == "as well" else "better than"
                said.append(
                    f"A steady trend fits {how} {'a step' if len(self.changes) == 1 else 'steps'}, "
                    "so the change may have been gradual, and have no one year."
                )
        else:
            said = [
                f"A shift in {self.series.subject.measure} by a factor of "
                f"{_factor(self.detectable)}, in the middle of the series, would be found "
                f"{POWER:.0%} of the time; one near an end must be larger.",
                f"Autocorrelation is {self.phi:.2f} (p = {self.runs_p_value:.2g} against none).",
            ]
            said = said[1:] if self.detectable > _BEYOND_BELIEF else said
        if self.kind == RUNS:
            latest = np.exp(np.log(self.levels()["ratio"].iloc[-LASTING_YEARS:]).mean())
            said.append(
                f"The last {LASTING_YEARS} years stand at {_factor(latest)} times the mean level, "
                "and such a spell can last."
            )
        return [*said, *self.series.notes]

    def table(self) -> pd.DataFrame:
        """The shifts as a data frame, with a row for each.

        Returns:
            The first `year` of the new level, its `ratio` to the level before, the 95% limits of
            both (`year_lower`, `year_upper`, `ratio_lower` and `ratio_upper`), and the `direction`,
            "up" or "down".
        """
        table = pd.DataFrame(self.changes, columns=Shift._fields)
        return table.assign(direction=[change.direction for change in self.changes])

    def levels(self) -> pd.DataFrame:
        """The data and the fitted steps, as multiples of the level before any shift.

        Returns:
            A row for each year with data. `ratio` is the observation over what the curve and
            covariates would give at the first level. `level` is 1 until the first shift, and is
            multiplied by the ratio of each.
        """
        series = self.series
        sizes = np.log([change.ratio for change in self.changes])
        level = (series.years[:, None] >= self.shifts) @ sizes
        deviations = series.values - series.curves[self.curve] - level
        residuals = deviations - series.design @ np.linalg.lstsq(series.design, deviations)[0]
        columns = {"ratio": np.exp(level + residuals), "level": np.exp(level)}
        return pd.DataFrame(columns, pd.Index(series.years, name="year"))

    def record(self) -> dict[str, object]:
        """The result as a dict, with the keys that `--json` prints."""
        numbers = ("replicates", "trend", "detectable", "phi", "runs_p_value")
        return {
            "kind": self.kind,
            "p_value": self.p_value,
            "shifts": self.shifts,
            "sentence": self.sentence,
            "details": self.details,
            "changes": self.table().to_dict("records"),
            **{name: getattr(self, name) for name in numbers},
        }

    @property
    def is_borderline(self) -> bool:
        """Whether the p-value is so near 0.05 that a little more data could change the result."""
        return bool(_BORDERLINE[0] < self.p_value < _BORDERLINE[1])

    @property
    def _p(self) -> str:
        return f"{'borderline, ' * self.is_borderline}p = {self.p_value:.2g}"

    @property
    def _why_untested(self) -> str:
        if self.series.is_exact:
            return "they lie on an exact curve, and so are a model's output"
        return f"a test needs {fewest_years(self.series)} years, and there are {len(self.series)}"

    def _of_shifts(self, subject: str) -> str:
        first, *later = self.changes
        years = " and ".join(map(_year_text, self.changes))
        sizes = f"{_size_text(first)} times the earlier level"
        sizes += "".join(f", then {_size_text(change)} times that" for change in later)
        return f"{subject} shifted in {years}, {self._p}: {self.series.subject.measure} {sizes}."

    def _parts(self) -> list[object]:
        return [self.sentence, *self.details]


def _year_text(change: Shift) -> str:
    if change.year_lower == change.year_upper:
        return str(change.year)
    return f"{change.year} ({change.year_lower}-{change.year_upper})"


def _size_text(change: Shift) -> str:
    verb = "rose" if change.direction == "up" else "fell"
    ratio, lower, upper = map(_factor, (change.ratio, change.ratio_lower, change.ratio_upper))
    return f"{verb} to {ratio} ({lower} to {upper})"


def _factor(ratio: float) -> str:
    """A ratio as text, with the digits that tell it from 1."""
    if ratio < 0.1:
        return f"{ratio:.2g}"
    return f"{ratio:,.{2 if ratio < 2 else 1 if ratio < 10 else 0}f}"


def fewest_years(series: YearlySeries) -> int:
    """The years that a test needs: two levels that last, and one more for each covariate."""
    return 2 * LASTING_YEARS + series.design.shape[1] - 1


def can_be_tested(series: YearlySeries) -> bool:
    """Whether the series is long enough, and has any residual variance."""
    return len(series) >= fewest_years(series) and not series.is_exact


def find(series: YearlySeries, seed: int) -> Finding:
    """Test for a shift, and describe it. If there is none, test for autocorrelation."""
    checked_seed(seed)
    if not can_be_tested(series):
        return Finding(kind=STEADY, series=series, curve=likeliest_curve(series))
    test = ShiftTest(series, seed)
    of_shift = test.of_shift()
    if of_shift.rejected:
        described = describe_shifts(series)
        return Finding(
            kind=SHIFT,
            p_value=of_shift.p_value,
            replicates=of_shift.replicates,
            changes=described.shifts,
            trend=described.trend,
            phi=described.phi,
            series=series,
            curve=described.curve,
        )
    of_autocorrelation = test.of_autocorrelation()
    return Finding(
        kind=RUNS if of_autocorrelation.rejected else STEADY,
        p_value=of_shift.p_value,
        replicates=of_shift.replicates,
        detectable=float(np.exp(test.detectable())),
        phi=float(np.median(test.phis())),
        runs_p_value=of_autocorrelation.p_value,
        series=series,
        curve=likeliest_curve(series),
    )


class _HasFinding(Protocol):
    @property
    def finding(self) -> Finding | None: ...


def finding_table(results: Mapping[Name, Finding | _HasFinding]) -> pd.DataFrame:
    """Put many change-point tests in one table, with p-values adjusted for their number.

    Args:
        results: By name, each `Finding` or a result that has one, such as those of
            `Recruitment.compare_many`.

    Returns:
        A row for each name. `years` counts the years tested, and `ratios` lists the size of each
        shift. `kind`, `p_value`, `shifts`, `detectable` and `phi` are those of the `Finding`.
        `p_adjusted` is Benjamini and Hochberg's false discovery rate. Of the series where it is at
        most 0.05, about 5% or fewer have no shift, if their errors are AR(1).

    Raises:
        InputError: If a result has no `finding`.

    Example:
        The first 25 years of the simulated stock come before its shift.

        >>> import hmjax
        >>> stock, model = hmjax.example("recruitment"), hmjax.Recruitment()
        >>> findings = {"all": model.finding(stock), "early": model.finding(stock[:25])}
        >>> print(hmjax.finding_table(findings)[["years", "kind", "shifts"]])
                years    kind  shifts
        series
        all        50   shift  [1998]
        early      25  steady      []
    """
    rows = {}
    for name, result in results.items():
        finding = result if isinstance(result, Finding) else getattr(result, "finding", None)
        if not isinstance(finding, Finding):
            raise InputError(
                f"{name} has no change-point test. Only recruitment and growth have one."
            )
        ratios = [change.ratio for change in finding.changes]
        about_shifts = finding.shifts, ratios, finding.detectable, finding.phi
        rows[name] = len(finding.series), finding.kind, finding.p_value, *about_shifts
    columns = ["years", "kind", "p_value", "shifts", "ratios", "detectable", "phi"]
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="series"), columns)
    table.insert(3, "p_adjusted", _false_discovery_rates(table["p_value"].to_numpy(float)))
    return table


def _false_discovery_rates(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's adjusted p-values. A NaN stays so, and is not counted."""
    if len(p_values) <= 1:
        return p_values
    from scipy.stats import false_discovery_control  # slow to import

    adjusted, tested = np.full(len(p_values), np.nan), ~np.isnan(p_values)
    if tested.any():
        adjusted[tested] = false_discovery_control(p_values[tested])
    return adjusted
