"""Where released classes live now. A pickle names the module that each was in when it was written.

When a class that a result can hold moves, add its old module here. No line is ever removed.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NEW_HOMES = {
    "advice.history": "advice.population.history",
    "advice.per_recruit": "advice.population.per_recruit",
    "advice.points": "advice.methods.points",
    "advice.projection": "advice.population.projection",
    "core.compute": "core.backend.on_device",
    "core.compute.on_device": "core.backend.on_device",
    "core.consistency": "core.results.consistency",
    "core.elements": "core.parameters.elements",
    "core.estimates": "core.results.estimates",
    "core.gradient_check": "core.results.gradient_check",
    "core.laplace": "core.results.random_effects",
    "core.laplace.derived": "core.results.random_effects",
    "core.likelihood": "core.objective.likelihood",
    "core.likelihood.forms": "core.objective.likelihood",
    "core.likelihood.static": "core.objective.data",
    "core.likelihood.written": "core.objective.likelihood",
    "core.objective": "core.objective.likelihood",
    "core.parameters": "core.parameters.declaring",
    "core.parameters.nesting": "core.parameters.elements",
    "core.profile": "core.results.profile",
    "core.results": "core.results.fit",
    "core.search": "core.optimise.status",
    "core.search.solution": "core.optimise.optima",
    "core.search.starts": "core.optimise.starts",
    "core.search.status": "core.optimise.status",
    "core.status": "core.optimise.status",
    "densities.counts": "densities",
    "finding": "changepoint",
    "finding.averaged": "changepoint.averaged",
    "finding.mixture": "changepoint.mixture",
    "finding.result": "changepoint.result",
    "finding.series": "changepoint.series",
    "finding.shifts": "changepoint.shifts",
    "fisheries.curves": "fisheries.recruitment.curves",
    "fisheries.cusp": "fisheries.cusp.model",
    "fisheries.edm": "fisheries.edm.methods",
    "fisheries.growth": "fisheries.growth.model",
    "fisheries.growth_emission": "fisheries.growth.emission",
    "fisheries.growth_fit": "fisheries.growth.fit",
    "fisheries.otolith_fit": "fisheries.otoliths.fit",
    "fisheries.otoliths": "fisheries.otoliths.model",
    "fisheries.time_varying": "fisheries.recruitment.time_varying",
    "markov.bootstrap": "markov.model_selection.bootstrap",
    "markov.combined.likelihood": "markov.likelihood",
    "markov.comparison": "markov.model_selection.comparison",
    "markov.decoding": "markov.results.decoding",
    "markov.density": "markov.combined.released",
    "markov.density_fit": "markov.combined.fit",
    "markov.forecast": "markov.results.forecast",
    "markov.results": "markov.results.fit",
    "markov.retrospective": "markov.model_selection.retrospective",
    "markov.stays": "markov.sojourns",
    "markov.tuned": "markov.scaled_forward",
    "markov.verdict": "markov.model_selection",
    "markov.verdict.bootstrap": "markov.model_selection.bootstrap",
    "markov.verdict.comparison": "markov.model_selection.comparison",
    "markov.verdict.retrospective": "markov.model_selection.retrospective",
    "studies.folds": "studies.skill.folds",
    "studies.growth_index": "studies.published.growth_index",
    "studies.msy": "studies.published.msy",
    "studies.otoliths": "studies.published.otoliths",
    "studies.regimes": "studies.published.regimes",
    "studies.skill": "studies.skill.scoring",
}


def keep_old_modules() -> None:
    """Let the old modules that are gone be imported. Any module that exists is found first."""
    sys.meta_path.append(_OldModules())


def old_classes(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module or package with an old module's name: for classes it lost."""

    def old_class(name: str) -> Any:
        if not name[0].isupper():
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return _from_new_home(package, name)

    return old_class


def _from_new_home(old_module: str, name: str) -> Any:
    """What `old_module` called `name`, from the module that has it now."""
    return getattr(import_module(f"hmjax.{_NEW_HOMES[old_module.removeprefix('hmjax.')]}"), name)


class _OldModules(MetaPathFinder, Loader):
    """An import hook that makes a stand-in for each old module, which forwards to the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        is_old = package == "hmjax" and module in _NEW_HOMES
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        def forwarded(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            return _from_new_home(module.__name__, name)

        vars(module)["__getattr__"] = forwarded
