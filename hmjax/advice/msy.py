"""`msy`: one stock's recommended reference points, and those of each method beside them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from hmjax.advice.methods import regime_fit
from hmjax.advice.methods.ricker import RickerMethods
from hmjax.advice.methods.running import MethodsAsked
from hmjax.advice.population.checks import checked
from hmjax.advice.population.history import cohorts_of
from hmjax.advice.population.per_recruit import Life, per_recruit_points
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.results import Advice
from hmjax.advice.settings import METHODS, SHIFT, Settings, checked_methods
from hmjax.core.arrays import Progress
from hmjax.core.backend.parallel import require_float64
from hmjax.errors import InputError, choice, options_of
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.series import Covariates, covariates_of
from hmjax.io.biology import Biology
from hmjax.io.recruitment import Stock, stock_of
from hmjax.markov.model_selection.comparison import Comparison


def msy(
    data: pd.DataFrame | Stock,
    biology: Biology | pd.DataFrame,
    methods: str | Iterable[str] = METHODS,
    *,
    lag: int | None = None,
    recruit_age: int | None = None,
    fit: RecruitmentFit | Comparison | None = None,
    growth: GrowthFit | Comparison | None = None,
    regime_biology: Sequence[Biology] | str | None = None,
    progress: Progress = None,
    covariates: Covariates = (),
    **settings: Any,
) -> Advice:
    """Reference points for one stock, such as FMSY and Blim, from long projections by age.

    The result has one recommended set of points, which follows the outlook for productivity. Its
    decision table shows how much they depend on that, and eight other methods give a further check.
    Catches and biomasses are in the unit of the data's spawning stock biomass (SSB), and F is an
    instantaneous rate a year. If SSB is counted in eggs, catches are recruits times catch weights.

    Args:
        data: A data frame with the columns `year`, `ssb` and `recruits`, such as one from
            `read_recruitment`.
        biology: Weights, maturity and mortality at age, from `read_biology`, or a data frame that
            it can read. Recruits times weight must be in the unit of SSB.
        methods: The methods to run beside the recommendation, from "whole", "recent", "noise",
            "resample", "ar1", "cut-off", "bounded" and "regime". They run when their results are
            first asked for.
        lag: The years from spawning to recruitment, if the rows of `data` are calendar years and
            have yet to be paired. 0 says that each row pairs SSB with its own recruits already.
        recruit_age: The age of the recruits. By default it is the one that the data give, or else
            the lag, or else the biology's youngest age.
        fit: A recruitment fit or comparison of the same data, for the method "regime". By default
            a test selects one or two regimes of the curve that fits best.
        growth: A growth fit or comparison. In the method "regime", its regimes scale the weights
            at age, and follow a Markov chain of their own.
        regime_biology: For the method "regime", a biology for each regime from the lowest
            recruitment up, or "years" to average `biology` over each regime's own years.
        progress: A function that is called with the share of the methods' work that is done. With
            it, they run at once.
        covariates: Columns of `data` that act on log recruits in the outlook, as for `Recruitment`.
        **settings: Any attributes of :class:`~hmjax.advice.settings.Settings`, such as `assume`,
            `curve`, `blim` and `seed`.

    Returns:
        An :class:`~hmjax.advice.results.Advice`, whose `recommendation` has the points to adopt and
        whose `harvest` runs harvest rules. If `fit`, `growth` or `regime_biology` is given, the
        rules follow that model of recruitment, while the recommendation keeps its own curves.

    Raises:
        InputError: If a setting is out of range, or the biology does not match the data's ages or
            units.

    Example:
        >>> import hmjax
        >>> stock = hmjax.example("recruitment")  # simulated, like the biology
        >>> biology = hmjax.read_biology(hmjax.example("biology"), plus_group=True)
        >>> advice = hmjax.msy(stock, biology, lag=0, replicates=200)
        >>> print(advice.outlook.abrupt, advice.recommendation.status)
        1998 ok
        >>> print(f"FMSY is {advice.recommendation['fmsy']:.1f}")
        FMSY is 0.2
    """
    require_float64()
    names, how = checked_methods(methods), options_of(Settings, settings)
    for curve in how.curves:
        choice("curve", curve, CURVES)
    has_own_model = any(given is not None for given in (fit, growth, regime_biology))
    if has_own_model and "regime" not in names:
        raise InputError("Regimes of recruitment, growth or biology need the method regime.")
    lagged = covariates_of(covariates)
    stock = stock_of(data, lag=lag, covariates=[one.column for one in lagged])
    # A user's fit is of all the years.
    stock = stock.screened(how.keep_outliers or fit is not None)
    cohorts = cohorts_of(stock, biology, recruit_age, how.intermediate_f, how.intermediate_catch)
    stock, own = cohorts.stock, cohorts.biology
    how = replace(
        how,
        ssb_unit=how.ssb_unit or stock.units[0],
        recruit_unit=how.recruit_unit or stock.units[1],
    )
    ratio, assumptions, warnings = checked(cohorts)
    notes = list(assumptions.values())
    warnings = [*(one.sentence for one in stock.outliers or ()), *warnings]
    sizes = regime_fit.selected("Growth", growth, notes, warnings)
    if regimes_fit := regime_fit.selected("Recruitment", fit, notes, warnings):
        regime_fit.check_fits(regimes_fit, sizes, stock)
    rickers = RickerMethods(stock, Life.of([own]), cohorts.lag, how)
    basis = Basis(cohorts, how, rickers.measurement_sd, how.assumption, lagged, regimes_fit)
    if basis.objection:
        raise InputError(basis.objection)
    if how.shift_year is not None and (why := replace(basis, assumption=SHIFT).objection):
        raise InputError(why)
    models = regimes_fit, sizes, regime_biology
    asked = MethodsAsked(names, cohorts, how, rickers, notes, warnings, *models)
    advice = Advice(
        per_recruit_points(own, how.spr), ratio, how, cohorts, basis, has_own_model, asked
    )
    if has_own_model or progress is not None:
        advice._run_methods(progress)
    return advice
