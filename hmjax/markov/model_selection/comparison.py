"""One series' fits with several numbers of regimes, and the selection among them."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from hmjax import defaults
from hmjax.changepoint.result import SHIFT, Finding, find
from hmjax.display import Shown
from hmjax.errors import InputError
from hmjax.markov.model_selection.bootstrap import RegimeTest
from hmjax.markov.results.fit import RegimeFit

_MOST_SHOWN = 20
_AS_WELL = 2.0
"""A model within this much AICc of another does as well."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """One series' fits with each number of regimes, and the choice among them.

    A model's `compare` returns one. For recruitment and growth, `finding` says whether there was a
    lasting shift, and the Markov fits are the detail. `best` is the selected fit, `verdict` says
    why, and `table()` has them all. Printing it gives these and any `warnings`.

    Attributes:
        fits: The fits, by their number of regimes.
        ar1: The fit of one regime with AR(1) errors, which is the rival explanation of persistence.
            It is None if the model has no such form, or the series is too short for it.
        left_out: The numbers of regimes that the series is too short for, each with a sentence.
        null_ar1: Whether `ar1` is the first candidate.
        bootstrap: The most replicates of each test, or 0 if AICc selects.
        tests: The test of each candidate against the next, up to the first that was not rejected.
        seed: The seed of the starts and of all the tests.

    Example:
        Simulated counts. `bootstrap=0` skips the test and selects by AICc, which is quicker.

        >>> import numpy as np
        >>> import hmjax
        >>> counts = np.random.default_rng(0).poisson(np.repeat([3, 9, 3, 9], 30))
        >>> model = hmjax.Regimes(hmjax.observations.Poisson())
        >>> comparison = model.compare(counts, regimes=[1, 2], bootstrap=0)
        >>> comparison.selected, comparison.best.shifts
        (2, [30, 60, 90])
    """

    fits: dict[int, RegimeFit]
    ar1: RegimeFit | None
    left_out: list[tuple[int, str]]
    null_ar1: bool
    bootstrap: int
    tests: list[RegimeTest]
    seed: int = defaults.SEED

    @cached_property
    def finding(self) -> Finding | None:
        """The test for a lasting shift. It is None with no fit, or for a plain `Regimes` model."""
        for fit in self.every_fit[:1]:
            if (series := fit.model.yearly_series(fit.rows)) is not None:
                return find(series, self.seed)
        return None

    @property
    def candidates(self) -> list[RegimeFit]:
        """The proper maxima, from the fewest regimes up. With an AR(1) null, that comes first."""
        rival = [self.ar1] if self.null_ar1 and self.ar1 else []
        fits = {fit.regimes: fit for fit in (*self.fits.values(), *rival) if fit.status.is_maximum}
        return [fits[count] for count in sorted(fits)]

    @property
    def selected_by(self) -> str:
        """How the number of regimes was selected, as "bootstrap" or "aicc"."""
        return "bootstrap" if self.bootstrap else "aicc"

    @property
    def best(self) -> RegimeFit | None:
        """The selected fit, or None if no fit is usable.

        A series that one curve fits without error has one regime.
        """
        if 1 in self.fits and self.fits[1].exact_years:
            return self.fits[1]
        if self.bootstrap and self.candidates:
            return self.candidates[sum(test.rejected for test in self.tests)]
        return min(self.candidates, key=lambda fit: fit.aicc, default=None)

    @property
    def selected(self) -> int | None:
        """The selected number of regimes, or None if no fit is usable."""
        return self.best.regimes if self.best else None

    @property
    def every_fit(self) -> list[RegimeFit]:
        """All the fits whatever their status, from the fewest regimes up, and then `ar1`."""
        rival = [self.ar1] if self.ar1 and self.ar1 is not self.fits.get(1) else []
        return [*self.fits.values(), *rival]

    @property
    def verdict(self) -> str:
        """What was selected and why, in plain words."""
        best = self.best
        if best is None:
            return "No fit is a proper maximum, so none is selected."
        if not best.status.is_maximum:
            return "One curve fits without error, so there is nothing for regimes to explain."
        if len(self.candidates) == 1:
            sentences = [f"There is no other usable fit to compare with {label(best)}."]
        elif self.bootstrap:
            sentences = [f"The bootstrap test selects {label(best)}."]
            sentences += map(_test_sentence, self.tests)
        else:
            sentences = [f"With no bootstrap test, AICc selects {label(best)}."]
            if best.regimes > 1:
                sentences.append("AICc also finds regimes in some series that have none.")
        return " ".join([*sentences, *self._on_the_rival(), *self._beside_the_changepoint_test()])

    @property
    def rival_does_as_well(self) -> bool:
        """Whether AR(1) errors explain the data as well as the selected regimes do."""
        return bool(self.best and self.best.regimes > 1 and self._lead_of_rival > -_AS_WELL)

    @property
    def runs_remain(self) -> bool:
        """Whether the selected regimes leave autocorrelated residuals, where there is no `ar1`."""
        best = self.best
        if self.ar1 or not (best and best.regimes > 1 and best.status.is_maximum):
            return False
        try:
            checks = best.residual_checks()
        except InputError:  # the density has no residuals
            return False
        return checks.autocorrelation > 0 and checks.autocorrelation_p < 0.05

    @property
    def _lead_of_rival(self) -> float:
        """How much lower the AR(1) rival's AICc is than the selected fit's; NaN with no rival."""
        best, ar1 = self.best, self.ar1
        if not (best and ar1 and ar1.status.is_maximum) or best is ar1:
            return float("nan")
        return float(best.aicc - ar1.aicc)

    @property
    def _has_shift(self) -> bool:
        return self.finding is not None and self.finding.kind == SHIFT

    def _on_the_rival(self) -> list[str]:
        """A sentence on the AR(1) rival, if it does well and no shift has beaten it."""
        best, ar1, lead = self.best, self.ar1, self._lead_of_rival
        if not (best and ar1) or self._has_shift:
            return []
        if not lead > (_AS_WELL if best.regimes == 1 else -_AS_WELL):
            return []
        how = "better" if lead > _AS_WELL else "as well"
        scores = f"AICc {ar1.aicc:.1f} against {best.aicc:.1f}"
        return [f"One regime with autocorrelated (AR(1)) errors does {how} ({scores})."]

    def _beside_the_changepoint_test(self) -> list[str]:
        """Why the selected fit may seem to say something else."""
        if self.finding is None or self.best is None or self.best.shifts == self.finding.shifts:
            return []
        if not self._has_shift:
            return [
                "A Markov regime need not last, so these regimes sort the years, and are no "
                "evidence of a lasting shift."
            ]
        if not self.best.shifts:
            return ["Markov regimes have more parameters than a step, and so need more evidence."]
        return ["A Markov regime need not last, so its switches need not be the lasting shifts."]

    @property
    def warnings(self) -> list[str]:
        """Sentences on whatever should temper the selection."""
        spans = [fit.exact_years for fit in self.fits.values() if fit.exact_years]
        notes = []
        if spans:
            first, last = max(spans, key=lambda span: span[1] - span[0])
            notes.append(
                f"The years {first}-{last} lie on an exact curve, so they look like an assessment "
                "model's output and not estimates. A regime found there reflects the assessment, "
                "not the stock. Consider leaving them out with --years."
            )
        if self.finding is None and self.runs_remain:
            notes.append(
                "The residuals are autocorrelated, which neither AICc nor the test allows for. The "
                "regimes may be standing in for gradual change."
            )
        for fit in self.every_fit:
            if not fit.status.has_estimates:
                notes.append(f"The fit with {label(fit)} is {fit.status}. {fit.status.remedy}")
            elif fit is self.best and _reached_once(fit):
                notes.append(
                    f"Only one start reached the optimum with {label(fit)}, so a better one may "
                    "exist. Try more starts."
                )
        return notes + [reason for _, reason in self.left_out]

    def table(self) -> pd.DataFrame:
        """A row for each fit, with `n_parameters`, `nll`, `aicc`, `bic`, `status` and `shifts`."""
        fields = ["n_parameters", "nll", "aicc", "bic", "status", "shifts"]
        rows = [[getattr(fit, name) for name in fields] for fit in self.every_fit]
        return pd.DataFrame(rows, [label(fit) for fit in self.every_fit], fields)

    def _parts(self) -> list[object]:
        unsaid = [warning for warning in self.warnings if warning not in self.verdict]
        lead = [] if self.finding is None else [self.finding.sentence, *self.finding.details]
        table = self.table()
        table["shifts"] = [
            own if len(own) <= _MOST_SHOWN else f"{len(own):,} in all" for own in table["shifts"]
        ]
        return [*lead, table, self.verdict, *unsaid]


def model_label(regimes: int, autocorrelated: bool) -> str:
    """Such as "2 regimes", or "1 regime, AR(1)"."""
    count = "1 regime" if regimes == 1 else f"{regimes} regimes"
    return f"{count}, AR(1)" if autocorrelated else count


def label(fit: RegimeFit) -> str:
    """The `model_label` of a fit."""
    return model_label(fit.regimes, fit.autocorrelated)


def _test_sentence(test: RegimeTest) -> str:
    return (
        f"Against {model_label(test.null, test.null_autocorrelated)}, {test.alternative} are "
        f"{'' if test.rejected else 'not '}supported (p = {test.p_value:.2g}: {test.exceeded} of "
        f"{test.replicates} simulated series gained as much)."
    )


def _reached_once(fit: RegimeFit) -> bool:
    """Whether just one of several starts ended at the fit."""
    optima = fit.found
    return bool(optima.starts.sum() > 1 and optima.starts[optima.nll == fit.nll].sum() == 1)
