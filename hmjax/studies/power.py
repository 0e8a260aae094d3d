"""The chance of detecting a shift in a fitted stock, by its size and the years since."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.changepoint import red_noise
from hmjax.changepoint.null import NoShift
from hmjax.changepoint.result import Finding, can_be_tested, fewest_years, find
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Ints
from hmjax.errors import InputError, real_number, whole_number
from hmjax.fisheries import drift
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.monte_carlo import LEVEL
from hmjax.studies.design import Study
from hmjax.studies.finding_method import FindingMethod
from hmjax.studies.results import StudyResult
from hmjax.studies.summaries import share

_Row = tuple[float, int, float, float]

_RESAMPLES = 200


class Power(StudyResult):
    """How often a new shift would be found, as `power` returns it.

    It is a :class:`~hmjax.studies.results.StudyResult` with a scenario for each size and number of
    years. Those of size 1 have no shift, so `summary()` has the rate of false shifts too.
    """

    def table(self) -> pd.DataFrame:
        """The chance of finding a shift, with a row for each `size` and number of `years` since.

        `power` is the share of series in which one was found, and `power_mc` is its Monte Carlo
        standard error.
        """
        stored_by_gains = "finding" not in self.about["models"]
        rows = self._by_likelihood_gains() if stored_by_gains else self._by_findings()
        table = pd.DataFrame(rows, columns=["size", "years", "power", "power_mc"])
        return table.sort_values(["size", "years"], ignore_index=True)

    def _by_findings(self) -> Iterator[_Row]:
        """The share of series whose finding is a shift, in each scenario that has one."""
        shifted = self.scenarios.query("size != 1")
        for scenario, size, years in shifted[["size", "years"]].itertuples():
            found = self.values[scenario, "finding", "shift"].estimate
            yield size, years, *share(int(found.sum()), len(found))

    def _by_likelihood_gains(self) -> Iterator[_Row]:
        """For a stored analysis of Markov fits, which has the models "1" and "2".

        There a shift is detected if two regimes gain more likelihood over one than they do in 95%
        of the series with no shift. The error includes that of the threshold.
        """
        fits = self.fits
        nll = fits.assign(nll=fits["nll"].where(fits["usable"]))
        nll = nll.pivot(index=["scenario", "replicate"], columns="model", values="nll")
        gains = (nll["1"] - nll["2"]).fillna(0).clip(lower=0).unstack()
        draws = np.random.default_rng(0).integers(len(self), size=(_RESAMPLES, len(self)))
        draws = np.vstack([np.arange(len(self)), draws])
        for years, own in self.scenarios.groupby("years"):
            by_size = gains.loc[own.index].set_axis(own["size"])
            threshold = np.quantile(by_size.loc[1].to_numpy()[draws], 1 - LEVEL, 1, keepdims=True)
            for size, gain in by_size.drop(1).iterrows():
                shares = (gain.to_numpy()[draws] > threshold).mean(1)
                yield size, years, shares[0], shares[1:].std(ddof=1)

    def _parts(self) -> list[object]:
        return [self.table()]


class _PowerStudy(Study):
    """A study whose stored settings tell one stock and curve from another.

    Repeating a stored replicate cannot, since its only result is whether a shift was found.
    """

    result_type = Power
    series: YearlySeries

    def describe(self, seed: int) -> dict[str, Any]:
        parts = self.series.values, self.series.values - self.series.curves
        scatter = " and ".join(f"{part.std():.6g}" for part in parts)
        return super().describe(seed) | {"stock": f"{len(self.series)} years, sd {scatter}"}


def power(
    fit: RecruitmentFit,
    sizes: Iterable[float] = defaults.POWER_SIZES,
    years: Iterable[int] = defaults.POWER_YEARS,
    replicates: int = defaults.POWER_REPLICATES,
    **running: Any,
) -> Power:
    """The chance of detecting a new shift in recruitment, by its size and the years since.

    Each simulated series has the stock's years since its last shift, simulated again, and then the
    new years, whose SSB is drawn from those. Its autocorrelation and standard deviation are drawn
    from the values that the stock's data allow. A shift is detected if the test behind
    `Recruitment.finding` reports one.

    Args:
        fit: One stock's recruitment fit. Only its data and its kind of curve are used.
        sizes: The factors by which the shift multiplies recruitment, so that 0.5 is a halving.
        years: The numbers of years of data after the shift.
        replicates: The number of series to simulate for each size and number of years, from 40 up.
        **running: The keyword arguments of `Study.run`, such as `seed`, `out` and `workers`.

    Returns:
        A :class:`~hmjax.studies.power.Power`, whose `table()` has the chances.

    Raises:
        InputError: If the fit is not at a maximum, or the series would be too short to test.

    Example:
        >>> import hmjax
        >>> fit = hmjax.Recruitment().fit(hmjax.example("recruitment"))  # simulated
        >>> result = hmjax.power(fit, sizes=[0.5], years=[10], replicates=40)
        >>> result.table()[["size", "years", "power"]].round(1)
           size  years  power
        0   0.5     10    0.9
    """
    if not (isinstance(fit, RecruitmentFit) and fit.stocks == [None] and fit.status.is_maximum):
        raise InputError("A power analysis needs one stock's recruitment fit, at a maximum.")
    drift.refuse(fit.model, "a power analysis")
    factors = {
        real_number("A shift's size", size, 1e-6, 1e6) for size in np.ravel([*sizes]).tolist()
    }
    later = sorted({whole_number("The years since a shift", n, 1, 200) for n in years})
    if not (factors - {1} and later):
        raise InputError("Give some years, and a size other than 1: 0.5 is a halving.")
    whole_number("replicates", replicates, 40, 10**6)
    series = fit.model.yearly_series(fit.rows)
    assert series is not None
    if not can_be_tested(series):
        raise InputError(find(series, 0).sentence)
    calm, present = _without_shifts(find(series, running.get("seed", defaults.SEED)))
    if len(present) + later[0] < (least := fewest_years(series)):
        raise InputError(
            f"The present level has {len(present)} years, and a test needs {least} in all. Ask "
            f"about {least - len(present)} years or more."
        )

    def simulate(
        scenario: Mapping[str, Any], random: np.random.Generator
    ) -> tuple[YearlySeries, dict[str, float]]:
        (phi,), (sd,) = calm.parameters(random, 1)
        phi = max(phi, 0)  # fitted steps bias it downward, and a negative one flatters the test
        # Every scenario draws for the most years, so that they share their random numbers.
        places = np.append(present, random.choice(present, later[-1]))
        innovations = random.standard_normal(len(places))
        kept = len(present) + scenario["years"]
        new_years = series.years[-1] + 1 + np.arange(scenario["years"])
        longer = replace(
            series.part(places[:kept]), years=np.append(series.years[present], new_years)
        )
        step = np.log(scenario["size"]) * (np.arange(kept) >= len(present))
        errors = sd * red_noise.coloured(innovations[:kept], phi, longer.gaps)
        return replace(longer, values=calm.expected[places[:kept]] + step + errors), {}

    scenarios: dict[str, list[Any]] = {"size": sorted(factors | {1.0}), "years": later}
    models = {"finding": FindingMethod()}
    study = _PowerStudy(simulate, models, scenarios, track="shift", select=None, name="power")
    study.series = series
    return study.run(replicates, **running)


def _without_shifts(finding: Finding) -> tuple[NoShift, Ints]:
    """The series with its shifts taken out, and the places of the years since the last."""
    series = finding.series
    level = np.log(finding.levels()["level"].to_numpy())
    present = np.flatnonzero(series.years >= max(finding.shifts, default=series.years[0]))
    return NoShift(replace(series, values=series.values - level)), present
