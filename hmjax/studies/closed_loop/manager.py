"""The manager of the closed loop, who refits the curves to past estimates and sets a target F.

All rules fit alike, and differ only in the years that they take for the present regime's:

- `fixed` fits once, before the first year.
- `window` fits the last years alone.
- `finding` tests for a shift. If it finds one, it fits a level on each side and takes the later.
- `long-term` fits one level to all the years so far.
- `outlook` takes the level that the outlook expects in the next five years.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmjax import defaults
from hmjax.advice.population.per_recruit import sums
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.by_outlook import HELD_YEARS
from hmjax.advice.recommended.ensemble import Pairs, log_prior_of_phi, weighted_by_fit
from hmjax.advice.recommended.shapes import shapes_of
from hmjax.advice.settings import LONG_TERM, OUTLOOK
from hmjax.changepoint.regression import AR1Regression
from hmjax.changepoint.shift_test import ShiftTest
from hmjax.changepoint.statistic import SIZE_SD
from hmjax.core.arrays import Floats, Ints
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.yearly import shape_curves
from hmjax.outlook.error_models import error_models
from hmjax.outlook.model import PRIOR_SDS, period_weights
from hmjax.outlook.posterior import posterior_of

FIXED, WINDOW, FINDING = RULES = ("fixed", "window", "finding")
"""Those that a loop has by default."""
EVERY_RULE = (*RULES, LONG_TERM, OUTLOOK)

_PHIS = np.array([-0.3, 0.0, 0.3, 0.55, 0.8])
_SHAPES_A_CURVE = 48
_SHAPE_STRIDE, _MOST_STEPS = 4, 10
"""The outlook has a coarser grid here, since it is fitted thousands of times."""
_LEVELS = np.linspace(-5, 5, 201)
"""Log recruits at the median SSB, about the stock's present level."""
_RELATIVE_SSB = np.geomspace(1e-4, 1e4, 800)


class Decision(NamedTuple):
    """One year's, before the trigger."""

    f: float
    has_found_shift: bool = False


class Manager:
    """The one who sets F. It knows the biology and Bpa, but of recruits only what it is shown.

    Each curve that it fits has a target, which is its FMSY without noise, or the F that holds SSB
    at Bpa if that is lower. The manager takes their median, weighted by their fit.
    """

    def __init__(self, basis: Basis, window: int) -> None:
        curves, self._window = basis.how.curves, window
        self._median_ssb = float(np.median(basis.pairs.ssb))
        self._shapes = shapes_of(curves, basis.pairs.ssb / self._median_ssb, _SHAPES_A_CURVE)
        self._curve_of_test = CURVES[curves[0] if len(curves) == 1 else defaults.CURVE]
        self._levels = np.median(basis.draws.levels[:, -1]) + _LEVELS
        self._targets = self._targets_by_level(basis)
        self.trigger = basis.bpa if basis.how.btrigger is None else basis.how.btrigger

    def decide(self, rule: str, seen: Pairs, seed: int) -> Decision:
        """This year's target F under a rule, from the estimates of all the years so far."""
        if rule == OUTLOOK:
            return Decision(self._by_outlook(seen))
        if rule == WINDOW:
            seen = Pairs._make(part[-self._window :] for part in seen)
        shifts = self._shifts(seen, seed) if rule == FINDING else []
        return Decision(self._target(seen, shifts), bool(shifts))

    def reduction(self, last_ssb: Floats) -> Floats:
        """The factor on F, which falls in proportion under the trigger."""
        return np.minimum(last_ssb / self.trigger, 1) if self.trigger else np.ones_like(last_ssb)

    def _shifts(self, seen: Pairs, seed: int) -> list[int]:
        """The likeliest year of one step, if the change-point test finds a shift."""
        series = seen.series(shape_curves(self._curve_of_test, seen.ssb / np.median(seen.ssb)))
        if not len(places := series.step_places) or not ShiftTest(series, seed).quickly_rejects():
            return []
        fewer_curves = replace(series, curves=series.curves[::3])
        regression = AR1Regression(fewer_curves, _PHIS, log_prior_of_phi(_PHIS))
        evidence = regression.with_each(series.steps(places), SIZE_SD).log_evidence
        return [int(series.years[places[np.exp(evidence - evidence.max()).sum((0, 1)).argmax()]])]

    def _target(self, seen: Pairs, shifts: list[int]) -> float:
        curves = self._shapes.log_relative(seen.ssb / self._median_ssb)
        regression = AR1Regression(seen.series(curves, shifts), _PHIS, log_prior_of_phi(_PHIS))
        likelihood = regression.log_likelihood.max(0)

        # Arrays are (φ, shape).
        probabilities = weighted_by_fit(self._shapes, regression.log_evidence, likelihood)
        return self._median_target(
            np.arange(len(curves)), regression.own_coefficients[:, -1], probabilities
        )

    def _by_outlook(self, seen: Pairs) -> float:
        shapes = np.arange(_SHAPE_STRIDE // 2, len(self._shapes.curve), _SHAPE_STRIDE)
        series = seen.series(self._shapes.log_relative(seen.ssb / self._median_ssb)[shapes])
        prior = self._shapes.log_prior[shapes]
        posterior = posterior_of(series, PRIOR_SDS[series.subject.name], None, prior, _MOST_STEPS)
        of_errors, _ = error_models().ahead(period_weights(1, HELD_YEARS))
        levels = (
            posterior.moments(posterior.loading(of_errors, np.zeros(0)))[0] + posterior.averages
        )
        return self._median_target(shapes, levels, posterior.weights.sum(0))

    def _median_target(self, shapes: Ints, levels: Floats, probabilities: Floats) -> float:
        """Over (..., shape) log levels."""
        nearest = np.rint(np.interp(levels, self._levels, np.arange(len(_LEVELS)))).astype(int)
        targets = self._targets[shapes, nearest]
        return float(np.quantile(targets, 0.5, weights=probabilities, method="inverted_cdf"))

    def _targets_by_level(self, basis: Basis) -> Floats:
        """(shape, level). In equilibrium, SSB over its recruits is the SSB per recruit."""
        life, f = basis.life.mean(), np.linspace(0, basis.how.f_max, 201)
        if life.landed_weight is not None:
            life = life._replace(catch_weight=life.landed_weight)
        yield_per_recruit, ssb_per_recruit = sums(life, f)
        log_ssb = np.log(self._median_ssb * _RELATIVE_SSB)

        targets = []
        for curve in self._shapes.log_relative(_RELATIVE_SSB):
            # A hockey stick's is flat under its corner, and interpolation needs it to rise.
            needed = log_ssb - curve + 1e-9 * log_ssb
            offered = self._levels[:, None] + np.log(ssb_per_recruit)
            ssb = np.exp(np.interp(offered, needed, log_ssb, left=-np.inf))
            yields = np.where(ssb >= basis.bpa, ssb * yield_per_recruit / ssb_per_recruit, 0)
            targets.append(f[yields.argmax(1)])
        return np.array(targets)
