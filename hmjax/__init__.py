"""Maximum likelihood by automatic differentiation, with regime-switching models for fisheries.

For a likelihood of your own, start with `fit` and the `Fit` that it returns. `fit_batch` fits many
data sets, `sample` draws from a posterior, and `densities` has densities for counts, series and
fields. For a stock's productivity, start with `read_recruitment` and `Recruitment`. `Regimes` is a
hidden Markov model of any data, `Model` a regression from formulas, and `Study` a simulation study.

Importing hmjax turns on float64 in JAX (see `hmjax.precision`) and changes no other setting, unless
`HMJAX_THREADS` asks it to (see `hmjax.cores`). Names load on first use, so that the command line
can answer without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hmjax.cores import limit_xla
from hmjax.moved import keep_old_modules
from hmjax.precision import enable_float64

enable_float64()
limit_xla()
keep_old_modules()

_MODULES = {
    "densities": "hmjax.densities",
    "edm": "hmjax.fisheries.edm",
    "observations": "hmjax.markov.observations",
}
_HOMES = {
    "advice.msy": ("msy",),
    "changepoint.result": ("finding_table",),
    "advice.rules": ("Rule",),
    "advice.salmon": ("salmon_points",),
    "core.backend.on_device": ("on_device",),
    "core.fitting": ("fit", "fit_batch"),
    "core.results.gradient_check": ("check_gradient",),
    "core.objective.likelihood": ("lanewise",),
    "core.objective.data": ("static",),
    "core.sparse.matrix": ("Sparse",),
    "densities.mesh": ("Mesh",),
    "core.objective.public": ("objective",),
    "core.roots": ("root",),
    "core.solving": ("solve",),
    "core.parameters.declaring": (
        "bounded",
        "correlation",
        "covariance",
        "fixed",
        "free",
        "positive",
        "probabilities",
        "random",
        "tied",
    ),
    "core.results.fit": ("BatchFit", "Fit"),
    "core.results.likelihood_ratio": ("likelihood_ratio_test",),
    "core.sampling.nuts": ("sample", "sample_batch"),
    "fisheries.cusp.model": ("Cusp",),
    "fisheries.catch_at_age.model": ("CatchAtAge",),
    "io.catch_at_age.folder": ("read_catch_at_age",),
    "advice.catch_options.table": ("catch_options",),
    "studies.self_test": ("self_test",),
    "studies.skill.scoring": ("skill",),
    "fisheries.assessment.model": ("Assessment",),
    "core.optimise.status": ("Status",),
    "errors": ("InputError", "InputWarning"),
    "fisheries.recruitment.curves": ("Curve",),
    "fisheries.growth.model": ("Growth",),
    "fisheries.otoliths.model": ("Otoliths",),
    "fisheries.recruitment.model": ("Recruitment",),
    "fisheries.recruitment.time_varying": ("TimeVaryingRicker",),
    "io.biology": ("read_biology",),
    "studies.published.examples": ("example",),
    "io.at_age": ("read_at_age",),
    "io.otoliths": ("read_otoliths",),
    "io.recruitment": ("read_recruitment",),
    "markov.regimes": ("Regimes",),
    "markov.scaled_forward": ("forward",),
    "regression.families": ("Family",),
    "regression.model": ("Model",),
    "terms.terms": ("Terms",),
    "report.plots.catalogue": ("plot",),
    "studies.published.loading": ("load_study",),
    "studies.closed_loop.study": ("closed_loop",),
    "studies.design": ("Study",),
    "studies.methods": ("Candidate",),
    "studies.power": ("power",),
    "studies.opening": ("read_study",),
}

if TYPE_CHECKING:
    from hmjax import densities
    from hmjax.advice.catch_options.table import catch_options
    from hmjax.advice.msy import msy
    from hmjax.advice.rules import Rule
    from hmjax.advice.salmon import salmon_points
    from hmjax.changepoint.result import finding_table
    from hmjax.core.backend.on_device import on_device
    from hmjax.core.fitting import fit, fit_batch
    from hmjax.core.objective.data import static
    from hmjax.core.objective.likelihood import lanewise
    from hmjax.core.objective.public import objective
    from hmjax.core.optimise.status import Status
    from hmjax.core.parameters.declaring import (
        bounded,
        correlation,
        covariance,
        fixed,
        free,
        positive,
        probabilities,
        random,
        tied,
    )
    from hmjax.core.results.fit import BatchFit, Fit
    from hmjax.core.results.gradient_check import check_gradient
    from hmjax.core.results.likelihood_ratio import likelihood_ratio_test
    from hmjax.core.roots import root
    from hmjax.core.sampling.nuts import sample, sample_batch
    from hmjax.core.solving import solve
    from hmjax.core.sparse.matrix import Sparse
    from hmjax.densities.mesh import Mesh
    from hmjax.errors import InputError, InputWarning
    from hmjax.fisheries import edm
    from hmjax.fisheries.assessment.model import Assessment
    from hmjax.fisheries.catch_at_age.model import CatchAtAge
    from hmjax.fisheries.cusp.model import Cusp
    from hmjax.fisheries.growth.model import Growth
    from hmjax.fisheries.otoliths.model import Otoliths
    from hmjax.fisheries.recruitment.curves import Curve
    from hmjax.fisheries.recruitment.model import Recruitment
    from hmjax.fisheries.recruitment.time_varying import TimeVaryingRicker
    from hmjax.io.at_age import read_at_age
    from hmjax.io.biology import read_biology
    from hmjax.io.catch_at_age.folder import read_catch_at_age
    from hmjax.io.otoliths import read_otoliths
    from hmjax.io.recruitment import read_recruitment
    from hmjax.markov import observations
    from hmjax.markov.regimes import Regimes
    from hmjax.markov.scaled_forward import forward
    from hmjax.regression.families import Family
    from hmjax.regression.model import Model
    from hmjax.report.plots.catalogue import plot
    from hmjax.studies.closed_loop.study import closed_loop
    from hmjax.studies.design import Study
    from hmjax.studies.methods import Candidate
    from hmjax.studies.opening import read_study
    from hmjax.studies.power import power
    from hmjax.studies.published.examples import example
    from hmjax.studies.published.loading import load_study
    from hmjax.studies.self_test import self_test
    from hmjax.studies.skill.scoring import skill
    from hmjax.terms.terms import Terms

__all__ = [
    "Assessment",
    "BatchFit",
    "Candidate",
    "CatchAtAge",
    "Curve",
    "Cusp",
    "Family",
    "Fit",
    "Growth",
    "InputError",
    "InputWarning",
    "Mesh",
    "Model",
    "Otoliths",
    "Recruitment",
    "Regimes",
    "Rule",
    "Sparse",
    "Status",
    "Study",
    "Terms",
    "TimeVaryingRicker",
    "bounded",
    "catch_options",
    "check_gradient",
    "closed_loop",
    "correlation",
    "covariance",
    "densities",
    "edm",
    "example",
    "finding_table",
    "fit",
    "fit_batch",
    "fixed",
    "forward",
    "free",
    "lanewise",
    "likelihood_ratio_test",
    "load_study",
    "msy",
    "objective",
    "observations",
    "on_device",
    "plot",
    "positive",
    "power",
    "probabilities",
    "random",
    "read_at_age",
    "read_biology",
    "read_catch_at_age",
    "read_otoliths",
    "read_recruitment",
    "read_study",
    "root",
    "salmon_points",
    "sample",
    "sample_batch",
    "self_test",
    "skill",
    "solve",
    "static",
    "tied",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hmjax")
    if name in _MODULES:
        return import_module(_MODULES[name])
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"hmjax.{home}"), name))
    raise AttributeError(f"module 'hmjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
