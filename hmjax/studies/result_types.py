"""Which class of result a stored study has, judged by its settings alone."""

from collections.abc import Mapping
from typing import Any

from hmjax.studies.closed_loop.manager import RULES
from hmjax.studies.closed_loop.result import ClosedLoop
from hmjax.studies.power import Power
from hmjax.studies.published.loading import RESULT_TYPES
from hmjax.studies.results import StudyResult


def result_type_of(about: Mapping[str, Any]) -> type[StudyResult]:
    """The class that `Study.run` gave for the study whose `study.json` holds `about`.

    A user's own study may have any name, so the name alone does not decide.
    """
    name, models = about["study"], about["models"]
    if about.get("options") is not None:
        return RESULT_TYPES.get(name, StudyResult)
    settings = set(about["scenarios"][0])
    if name == "closed-loop" and models == list(RULES) and "world" in settings:
        return ClosedLoop
    has_models_of_power = models in (["finding"], ["1", "2"])
    if name == "power" and has_models_of_power and settings == {"scenario", "size", "years"}:
        return Power
    return StudyResult
