"""Opening a stored study, as the class of result that its settings call for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hmjax.errors import InputError, warn
from hmjax.studies.closed_loop.manager import EVERY_RULE, FIXED
from hmjax.studies.closed_loop.result import ClosedLoop
from hmjax.studies.power import Power
from hmjax.studies.published.loading import RESULT_TYPES
from hmjax.studies.results import StudyResult
from hmjax.studies.store import Store


def read_study(path: str | Path) -> StudyResult:
    """Open the finished replicates of a stored study, without running or changing anything.

    It needs none of the study's code, and the study may be unfinished. A damaged chunk is left out,
    with an `InputWarning`.

    Args:
        path: The folder that was given as `out` to `Study.run`, or as `--out` to `hmjax study`.

    Returns:
        A :class:`~hmjax.studies.results.StudyResult`. That of a built-in study, of `power` or of
        `closed_loop` has the same further tables as when it was run, such as `table()`.

    Raises:
        InputError: If the folder holds no study, or no finished replicate.

    Example:
        >>> import hmjax
        >>> def simulate(scenario, random):
        ...     return random.normal(3.0, 1.0, 10), {"mu": 3.0}
        >>> study = hmjax.Study(simulate, {"mean": lambda y: {"mu": y.mean()}}, select=None)
        >>> _ = study.run(50, out="runs")
        >>> stored = hmjax.read_study("runs")
        >>> len(stored)
        50
        >>> stored.summary()[["model", "name", "true", "mean", "rmse"]].round(1)
          model name  true  mean  rmse
        0  mean   mu   3.0   2.9   0.4
    """
    store = Store(path)
    about, found = store.about(), store.inventory()
    doubts = [f"{file.name} is damaged, and is left out." for file in found.damaged]
    if conflict := found.first_conflict():
        doubts.append(
            f"Two different studies wrote to this folder: {conflict[0].name} and "
            f"{conflict[1].name} disagree on the same replicates. These results may be a mixture "
            "of both, so do not rely on them. Run each study again, in a new folder of its own."
        )
    warn(str(path), doubts)
    if not found.chunks:
        raise InputError(f"{path} holds no finished replicate yet.")
    return result_type_of(about)(about, found.chunks)


def result_type_of(about: Mapping[str, Any]) -> type[StudyResult]:
    """The class that `Study.run` gave for the study whose `study.json` holds `about`.

    A user's own study may have any name, so the name alone does not decide.
    """
    name, models = about["study"], about["models"]
    if about.get("options") is not None:
        return RESULT_TYPES.get(name, StudyResult)
    settings = set(about["scenarios"][0])
    if (
        name == "closed-loop"
        and FIXED in models
        and {*models} <= {*EVERY_RULE}
        and "world" in settings
    ):
        return ClosedLoop
    has_models_of_power = models in (["finding"], ["1", "2"])
    if name == "power" and has_models_of_power and settings == {"scenario", "size", "years"}:
        return Power
    return StudyResult
