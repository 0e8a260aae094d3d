"""Whether two runs are of one study, judged by their settings or by their rows."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Difference(NamedTuple):
    """A setting in which a stored study and a new one differ."""

    setting: str
    stored: object
    asked: object


def differences(stored: Any, asked: Any, setting: str = "") -> Iterator[Difference]:
    """Between two studies' settings, as JSON holds them.

    What a later release adds to the settings is no difference from a folder that lacks it.
    """
    if isinstance(stored, Mapping) and isinstance(asked, Mapping):
        for name in asked:
            if name in stored:
                yield from differences(stored[name], asked[name], name)
    elif setting == "scenarios" and len(stored) != len(asked):
        yield Difference("number of scenarios", len(stored), len(asked))
    elif setting == "scenarios":
        for stored_scenario, asked_scenario in zip(stored, asked, strict=True):
            yield from differences(stored_scenario, asked_scenario)
    elif stored != asked:
        yield Difference(setting, stored, asked)


def rows_agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two runs of the same replicates agree, but for the last digits.

    Those can differ with the machine, or with the size of a batch. The numbers of a fit that is
    unusable or unidentified are arbitrary, and are not compared.
    """
    exact = ["scenario", "model", "name", "usable", "parameters"]
    if first[exact].to_numpy().tolist() != second[exact].to_numpy().tolist():
        return False
    sound = (first["usable"] & (first["status"] != "unidentified")).to_numpy()
    first, second = first[sound], second[sound]
    # An estimate with no error still moves with the last digits of the search behind it.
    size = np.nan_to_num(first["estimate"].abs(), posinf=0.0)
    standard_errors = np.where(first["se"].isna(), 0.01 * size, first["se"])
    tolerances = {"true": 0.0, "nll": 1e-4, "estimate": 0.01 * standard_errors}
    return all(
        np.isclose(first[column], second[column], rtol=1e-6, atol=tolerance, equal_nan=True).all()
        for column, tolerance in tolerances.items()
    )


def as_json(value: object) -> Any:
    """Settings as JSON would give them back. A function or other object stands as its name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", type(value).__name__)
