"""`plot`: which plots each kind of result has."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial, singledispatch
from typing import TypeAlias

import numpy as np
from matplotlib.figure import Figure

from hmjax.advice.catch_options.table import CatchOptions
from hmjax.advice.harvest import Harvest
from hmjax.advice.recommended.result import Recommendation
from hmjax.advice.results import Advice
from hmjax.changepoint.averaged import AveragedForecast
from hmjax.changepoint.result import Finding
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.core.sampling.posterior import Posterior
from hmjax.errors import InputError, choice
from hmjax.fisheries.assessment.fit import AssessmentFit
from hmjax.fisheries.catch_at_age.fit import CatchAtAgeFit
from hmjax.fisheries.cusp.model import CuspFit
from hmjax.fisheries.edm.evidence import Dynamics
from hmjax.fisheries.edm.methods import Nonlinearity, Projection
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.otoliths.fit import OtolithComparison, OtolithFit
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior
from hmjax.fisheries.recruitment.time_varying import TimeVaryingFit
from hmjax.markov.combined.decoding import SequenceDecoding
from hmjax.markov.combined.fit import DensityFit
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.results.decoding import Decoding
from hmjax.markov.results.fit import RegimeFit
from hmjax.markov.results.forecast import Forecast
from hmjax.outlook.result import Outlook
from hmjax.regression.fit import ModelFit
from hmjax.report.document import Plot
from hmjax.report.plots import advice as advice_plots
from hmjax.report.plots import assessment as assessment_plots
from hmjax.report.plots import catch_at_age as age_plots
from hmjax.report.plots import changepoint as changepoint_plots
from hmjax.report.plots import fits as fit_plots
from hmjax.report.plots import formulas as formula_plots
from hmjax.report.plots import growth as growth_plots
from hmjax.report.plots import growth_index as index_plots
from hmjax.report.plots import otoliths as otolith_plots
from hmjax.report.plots import recommendation as recommendation_plots
from hmjax.report.plots import recruitment as recruitment_plots
from hmjax.report.plots import regimes as regime_plots
from hmjax.report.plots import rivals as rival_plots
from hmjax.report.plots import sequences as sequence_plots
from hmjax.report.plots import studies as study_plots
from hmjax.report.plots import terms as term_plots
from hmjax.report.plots.figures import figure_of
from hmjax.report.plots.outlook import outlook_plot
from hmjax.report.topics.assessment import AssessmentReport
from hmjax.report.topics.catch_at_age import CatchAtAgeReport
from hmjax.report.topics.comparison import element_titles
from hmjax.studies.closed_loop.result import ClosedLoop
from hmjax.studies.power import Power
from hmjax.studies.published.finding import FindingResult
from hmjax.studies.published.growth_index import IndexResult
from hmjax.studies.published.msy import MsyResult
from hmjax.studies.published.otoliths import OtolithResult
from hmjax.studies.results import StudyResult
from hmjax.studies.self_test import SelfTestResult
from hmjax.studies.skill.scoring import Skill

Makers: TypeAlias = dict[str, Callable[[], Plot]]

_NONE_SELECTED = "No fit was selected, so there is nothing to plot. See the statuses."
_ON_REQUEST = ("profiles",)
"""The plots that are drawn only if they are asked for, since they fit the model again."""


def plot(result: object, kind: str | Iterable[str] | None = None) -> Figure:
    """Draw any result of hmjax, such as a fit, a comparison, a forecast, advice or a study.

    The figure is 6.5 inches wide. It is made without pyplot and changes none of Matplotlib's
    settings, so save it with its `savefig`. A notebook shows it as a picture.

    Args:
        result: The result to draw.
        kind: The name of one plot, or several names. By default all of the result's plots are
            stacked, but for "profiles", which fits the model again. A recruitment fit has
            "series", "curves", "probabilities" and "residuals", and a fit of your own likelihood
            has "estimates". The manual's page on reports lists them all.

    Returns:
        A Matplotlib `Figure`, whose `axes` you can change.

    Raises:
        InputError: If the result has nothing to plot, or no plot of that name. The message then
            lists the names that it has.

    Example:
        >>> import hmjax
        >>> fit = hmjax.Recruitment().fit(hmjax.example("recruitment"))  # simulated
        >>> figure = hmjax.plot(fit, "series")
        >>> figure.axes[0].get_xlabel()
        'Year'
        >>> _ = figure.axes[0].set_ylabel("Recruits (thousands)")
        >>> figure.savefig("recruits.png")
    """
    makers = plots_of(result)
    kinds = [kind] if isinstance(kind, str) else list(kind or ())
    kinds = kinds or [name for name in makers if name not in _ON_REQUEST]
    return figure_of([choice("plot of this result", name, makers)() for name in kinds])


def usual_plots(*results: object) -> dict[str, Plot]:
    """The plots of each result that is not None, by name, but for the slow ones."""
    makers = {k: make for one in results if one is not None for k, make in plots_of(one).items()}
    return {kind: make() for kind, make in makers.items() if kind not in _ON_REQUEST}


@singledispatch
def plots_of(result: object) -> Makers:
    """A function to make each plot of a result, by name, in the order that a reader wants them."""
    raise InputError(
        f"plot takes a result of hmjax, such as a fit or a study; got {type(result).__name__}."
    )


@plots_of.register
def _(fit: Fit) -> Makers:
    return {
        "estimates": partial(fit_plots.estimates_plot, fit),
        "profiles": lambda: fit_plots.profiles_plot(fit, fit.profile()),
    }


@plots_of.register
def _(fit: ModelFit) -> Makers:
    makers = plots_of.dispatch(Fit)(fit)
    if not fit.is_maximum:
        return makers
    terms: Makers = {name: partial(term_plots.term_plot, fit, name) for name in fit.terms}
    return terms | {"residuals": partial(term_plots.residuals_plot, fit)} | makers


@plots_of.register
def _(batch: BatchFit) -> Makers:
    return {"estimates": partial(fit_plots.spread_plot, batch)}


@plots_of.register
def _(decoding: Decoding) -> Makers:
    makers: Makers = {}
    if decoding.likelihood.chain.regimes > 1:
        makers["probabilities"] = partial(regime_plots.probabilities_plot, decoding)
    try:
        decoding.residuals()
    except InputError:  # a user's density need not have any
        if not makers:
            raise
        return makers
    return makers | {"residuals": partial(regime_plots.residuals_plot, decoding)}


@plots_of.register
def _(decoding: SequenceDecoding) -> Makers:
    makers: Makers = {"series": partial(sequence_plots.series_plot, decoding)}
    if decoding.likelihood.chain.regimes > 1:
        makers["probabilities"] = partial(sequence_plots.probabilities_plot, decoding)
    with suppress(InputError):  # a user's density need not have a distribution
        scores = decoding.residuals()["quantile"]
        makers["densities"] = partial(sequence_plots.densities_plot, decoding)
        makers["residuals"] = partial(sequence_plots.residuals_plot, decoding, scores)
    return makers


@plots_of.register
def _(fit: RegimeFit) -> Makers:
    makers: Makers = {}
    if isinstance(fit, RecruitmentFit):
        makers["series"] = partial(recruitment_plots.series_plot, fit)
        makers["curves"] = partial(recruitment_plots.curves_plot, fit)
    elif isinstance(fit, GrowthFit):
        makers["series"] = partial(growth_plots.series_plot, fit)
        makers["curves"] = partial(growth_plots.curves_plot, fit)
        makers["residuals_at_age"] = partial(growth_plots.residuals_plot, fit)
    else:
        makers["estimates"] = partial(fit_plots.estimates_plot, fit)
    if not fit.status.is_maximum:
        return makers

    def profiles() -> Plot:
        titles = element_titles(fit)
        return fit_plots.profiles_plot(fit, fit.profile(), lambda key: " ".join(titles[key]))

    with suppress(InputError):  # one regime, and no residuals
        makers |= plots_of(fit.decoding)
    for one in filter(formula_plots.columns_of, fit.model.likelihood.formulas):
        makers[one.name] = partial(formula_plots.formula_plot, fit, one)
    if isinstance(fit, DensityFit):
        if fit.regimes > 1 and fit.model.chain.covariates:
            makers["shifts"] = partial(sequence_plots.shifts_plot, fit)
        makers["estimates"] = makers.pop("estimates")
    return makers | {"profiles": profiles}


@plots_of.register
def _(comparison: Comparison) -> Makers:
    makers = {} if comparison.finding is None else plots_of(comparison.finding)
    if comparison.best is not None:
        makers |= plots_of(comparison.best)
    elif not makers:
        raise InputError(_NONE_SELECTED)
    if comparison.tests:
        makers["bootstrap"] = partial(regime_plots.bootstrap_plot, comparison.tests)
    return makers


@plots_of.register
def _(outlook: Outlook) -> Makers:
    return {"outlook": partial(outlook_plot, outlook)}


@plots_of.register
def _(finding: Finding) -> Makers:
    return {"finding": partial(changepoint_plots.changepoint_plot, finding)}


@plots_of.register
def _(forecast: AveragedForecast) -> Makers:
    return {"averaged": partial(changepoint_plots.averaged_plot, forecast)}


@plots_of.register
def _(study: FindingResult) -> Makers:
    return {"found": partial(changepoint_plots.study_plot, study)}


@plots_of.register
def _(forecast: Forecast) -> Makers:
    return {"forecast": partial(regime_plots.forecast_plot, forecast, forecast.quantity)}


@plots_of.register
def _(study: StudyResult) -> Makers:
    makers: Makers = {}
    if study.about["select"] and len(study.about["models"]) > 1:
        makers["selection"] = partial(study_plots.selection_plot, study)
    if study.values:
        makers["errors"] = partial(study_plots.errors_plot, study)
    if any(np.isfinite(own.covered).any() for own in study.values.values()):
        makers["coverage"] = partial(study_plots.coverage_plot, study)
    if not makers:
        raise InputError("The study tracks nothing and selects nothing, so it has no plot.")
    return makers


@plots_of.register
def _(study: MsyResult) -> Makers:
    return {"methods": partial(study_plots.methods_plot, study)}


@plots_of.register
def _(power: Power) -> Makers:
    return {"power": partial(study_plots.power_plot, power)}


@plots_of.register
def _(fit: OtolithFit) -> Makers:
    makers: Makers = {"index": partial(otolith_plots.index_plot, fit)} if fit.has_index else {}
    return makers | {"increments": partial(otolith_plots.increments_plot, fit)}


@plots_of.register
def _(comparison: OtolithComparison) -> Makers:
    if comparison.best is None:
        raise InputError(_NONE_SELECTED)
    makers = plots_of(comparison.indexed or comparison.best) | plots_of(comparison.best)
    return makers | (
        {"ages": partial(otolith_plots.ages_plot, comparison)} if comparison.on_age else {}
    )


@plots_of.register
def _(study: OtolithResult) -> Makers:
    return {"r_squared": partial(otolith_plots.study_plot, study)}


@plots_of.register
def _(fit: TimeVaryingFit) -> Makers:
    return {"productivity": partial(advice_plots.productivity_plot, fit)}


@plots_of.register
def _(recommendation: Recommendation) -> Makers:
    basis = recommendation.basis
    makers = (plots_of(basis.outlook) if basis.outlook else {}) | plots_of(basis.finding)
    if len(recommendation.weights):
        makers["stock_recruit"] = partial(recommendation_plots.stock_recruit_plot, recommendation)
    if len(recommendation.curve):
        makers["against_f"] = partial(recommendation_plots.against_f_plot, recommendation)
    return makers


@plots_of.register
def _(result: ClosedLoop) -> Makers:
    return {"closed_loop": partial(recommendation_plots.closed_loop_plot, result)}


@plots_of.register
def _(advice: Advice) -> Makers:
    makers = plots_of(advice.recommendation)
    if advice.points:
        makers["points"] = partial(advice_plots.points_plot, advice)
    if len(advice.curves()):
        makers["yield"] = partial(advice_plots.curves_plot, advice, "catch")
        makers["biomass"] = partial(advice_plots.curves_plot, advice, "ssb")
        if np.isfinite(advice.blim):
            makers["risk"] = partial(advice_plots.risk_plot, advice)
    makers["per_recruit"] = partial(advice_plots.per_recruit_plot, advice)
    if (varying := advice.fits.get("time-varying")) and varying.status.is_maximum:
        makers |= plots_of(varying)
    if "regime" in advice.fits:
        makers["regimes"] = plots_of(advice.fits["regime"])["curves"]
    return makers


@plots_of.register
def _(harvest: Harvest) -> Makers:
    return {"harvest": partial(advice_plots.harvest_plot, harvest)}


@plots_of.register
def _(posterior: Posterior) -> Makers:
    return {"traces": partial(rival_plots.traces_plot, posterior)}


@plots_of.register
def _(posterior: RecruitmentPosterior) -> Makers:
    makers: Makers = {"long_run": partial(rival_plots.density_plot, posterior, "long-run")}
    if posterior.regimes > 1:
        makers["probabilities"] = partial(regime_plots.probabilities_plot, posterior)
        makers["next_year"] = partial(rival_plots.density_plot, posterior, "next")
        makers["update"] = partial(rival_plots.update_plot, posterior)
    titles = {label: " ".join(title) for label, title in element_titles(posterior).items()}
    return makers | {"traces": partial(rival_plots.traces_plot, posterior, titles.__getitem__)}


@plots_of.register
def _(fit: CuspFit) -> Makers:
    return {
        "bifurcation": partial(rival_plots.bifurcation_plot, fit),
        "states": partial(rival_plots.states_plot, fit),
    }


@plots_of.register
def _(found: Projection) -> Makers:
    return {"skill": partial(rival_plots.projection_plot, found)}


@plots_of.register
def _(test: Nonlinearity) -> Makers:
    return plots_of(test.smap) | {"surrogates": partial(rival_plots.surrogates_plot, test)}


@plots_of.register
def _(found: Dynamics) -> Makers:
    return {
        "simplex": partial(rival_plots.projection_plot, found.projection),
        "smap": partial(rival_plots.projection_plot, found.test.smap),
        "surrogates": partial(rival_plots.surrogates_plot, found.test),
        "cross_map": partial(rival_plots.convergence_plot, found.convergence),
    }


@plots_of.register
def _(skill: Skill) -> Makers:
    return {
        "skill": partial(rival_plots.skill_plot, skill),
        "forecasts": partial(rival_plots.forecasts_plot, skill),
    }


@plots_of.register
def _(fit: AssessmentFit) -> Makers:
    has_amounts = fit.residuals()["length"].isna().any()
    return {
        "stock": partial(assessment_plots.stock_plot, fit),
        "data": partial(assessment_plots.data_plot, fit),
        **({"amounts": partial(assessment_plots.amounts_plot, fit)} if has_amounts else {}),
        **({"ages": partial(assessment_plots.ages_plot, fit)} if fit.data["ages"].any() else {}),
        "residuals": partial(assessment_plots.residuals_plot, fit),
        "selectivity": partial(assessment_plots.selectivity_plot, fit),
    }


@plots_of.register
def _(report: AssessmentReport) -> Makers:
    makers = plots_of(report.fit) if report.fit.is_maximum else {}
    if report.peels is not None:
        makers["retrospective"] = partial(assessment_plots.retrospective_plot, report.peels)
    if report.profile is not None:
        makers["r0_profile"] = partial(assessment_plots.profile_plot, report.profile)
    return makers


@plots_of.register
def _(fit: CatchAtAgeFit) -> Makers:
    return {
        "stock": partial(age_plots.stock_plot, fit),
        "fits": partial(age_plots.fits_plot, fit),
        "residuals": partial(age_plots.residuals_plot, fit),
    }


@plots_of.register
def _(report: CatchAtAgeReport) -> Makers:
    makers = plots_of(report.fit) if report.fit.status.has_estimates else {}
    if report.peels is not None:
        makers["retrospective"] = partial(age_plots.retrospective_plot, report.fit, report.peels)
    if report.left_out is not None and len(report.left_out):
        makers["left_out"] = partial(age_plots.left_out_plot, report.fit, report.left_out)
    return makers | (plots_of(report.self_test) if report.self_test else {})


@plots_of.register
def _(result: SelfTestResult) -> Makers:
    return {"self_test": partial(age_plots.self_test_plot, result)}


@plots_of.register
def _(options: CatchOptions) -> Makers:
    return {"options": partial(age_plots.options_plot, options)}


@plots_of.register
def _(study: IndexResult) -> Makers:
    errors = {
        "k[0]": "K of females",
        "l_inf[0]": "L∞ of females",
        "b0": "B0",
        "last_ssb": "Last SSB",
    }
    risks = {"lost_yield": "Lost yield", "final_status": "Final status"}
    return {
        "errors": partial(index_plots.boxes_plot, study, errors, "Relative errors"),
        "risks": partial(index_plots.boxes_plot, study, risks, "At the estimated MSY"),
        "ssb": partial(index_plots.series_plot, study, "ssb"),
        "recruits": partial(index_plots.series_plot, study, "recruits"),
    }
