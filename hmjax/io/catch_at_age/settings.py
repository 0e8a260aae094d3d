"""The settings of `CatchAtAge` from a folder's TOML file, or from SAM's `model.cfg`."""

import re
from pathlib import Path
from typing import Any

from hmjax.errors import InputError, listed
from hmjax.io.catch_at_age.folder import SETTINGS_ENDINGS
from hmjax.io.formats.settings import read_toml
from hmjax.io.formats.source import Place, decoded, files_of, load

_CODES: dict[str, dict[str, Any]] = {
    "corFlag": {"0": "independent", "1": "equal", "2": "ar1"},
    "stockRecruitmentModelCode": {"0": "random-walk", "1": "ricker", "2": "beverton-holt"},
    "obsCorStruct": {"ID": False, "AR": True},
    "maxAgePlusGroup": {"0": False, "1": True},
    "keyBiomassTreat": {"-1": "ssb", "0": "ssb", "5": "total"},
}
_NEEDED = (
    *("minAge", "maxAge", "keyLogFsta", "keyLogFpar", "keyVarF", "keyVarLogN", "keyVarObs"),
    "fbarRange",
)
_IDLE = {
    "obsLikelihoodFlag": ("LN",),
    **dict.fromkeys(["keyQpow", "predVarObsLink", "keyVarLogP", "keyXtraSd"], ("-1",)),
    **dict.fromkeys(["keyScaledYears", "keyParScaledYA", "constRecBreaks"], ()),
}
"""The values at which a key that we do not support does nothing. For any other they are 0."""
_WITHOUT_EFFECT = ("fixVarToWeight", "hockeyStickCurve")
"""They act only on weights of observations and on a curve, neither of which can be given."""
_ANOTHER = "With SAM's default there it is another model, whose results can differ widely."


def settings_file(place: Place) -> Path | None:
    """The file of settings that `place` is, or the only one in that folder, if any."""
    if not Path(place).is_dir():
        return Path(place)
    files = [file for file in files_of(Path(place)) if file.suffix.lower() in SETTINGS_ENDINGS]
    if len(files) > 1:
        raise InputError(
            f"{place} has the settings {listed(one.name for one in files)}. Name the one to use."
        )
    return files[0] if files else None


def read_settings(file: Place) -> dict[str, Any]:
    """The keyword arguments of `CatchAtAge`."""
    if Path(file).suffix.lower() == ".toml":
        return read_toml(Path(file))
    try:
        return _of_sam(re.sub(r"#.*", "", decoded(load(file))[0]))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _of_sam(text: str) -> dict[str, Any]:
    blocks = (block.replace('"', " ").split() for block in text.split("$")[1:])
    given = {words[0]: words[1:] for words in blocks if words}
    if absent := [key for key in _NEEDED if not given.get(key)]:
        raise InputError(f"It lacks {listed(absent)}, which SAM's configuration has.")
    _refuse_those_in_use(given)

    def numbers(key: str, width: int, rows: int | None = None) -> list[list[int]]:
        words = [word.replace("NA", "-1") for word in given[key]]
        count = len(words) // width if rows is None else rows
        if len(words) != count * width or not all(re.fullmatch(r"-?\d+", one) for one in words):
            raise InputError(f"${key} must have {max(count, 1)} rows of {width} whole numbers.")
        return [[*map(int, words[k : k + width])] for k in range(0, len(words), width)]

    def coded(key: str, count: int = 1) -> list[Any]:
        words, meanings = given.get(key, []), _CODES[key]
        return [meanings[word] for word in (words + [next(iter(meanings))] * count)[:count]]

    (first,), (last,) = numbers("minAge", 1, 1)[0], numbers("maxAge", 1, 1)[0]
    ages = max(last - first + 1, 2)
    f, *other_fleets = numbers("keyLogFsta", ages)
    if max(map(max, other_fleets), default=-1) >= 0:
        raise InputError("$keyLogFsta has several catch fleets, and hmjax supports one.")
    count = 1 + len(other_fleets)
    q, sd = numbers("keyLogFpar", ages, count), numbers("keyVarObs", ages, count)
    correlated, plus = coded("obsCorStruct", count), coded("maxAgePlusGroup", count)
    steps = numbers("keyCorObs", ages - 1, count) if given.get("keyCorObs") else [None] * count
    fleets = [
        {"sd": sd[k], "correlation": correlated[k] and (steps[k] or True)} for k in range(count)
    ]
    biomass = coded("keyBiomassTreat", count)
    return {
        "ages": (first, last),
        "fbar": numbers("fbarRange", 2, 1)[0],
        "plus_group": plus[0],
        "f": f,
        "f_sd": numbers("keyVarF", ages, count)[0],
        "f_correlation": coded("corFlag")[0],
        "n_sd": numbers("keyVarLogN", ages, 1)[0],
        "recruits": coded("stockRecruitmentModelCode")[0],
        "drift": False,
        "catch": fleets[0],
        "surveys": [
            fleets[k] | {"q": q[k], "plus_group": plus[k], "biomass": biomass[k]}
            for k in range(1, count)
        ],
    }


def _refuse_those_in_use(given: dict[str, list[str]]) -> None:
    for key, meanings in _CODES.items():
        for other in (word for word in given.get(key, []) if word not in meanings):
            raise InputError(
                f"${key} is {other}, and hmjax supports {', '.join(meanings)}. {_ANOTHER}"
            )
    known = (*_NEEDED, *_CODES, "keyCorObs", *_WITHOUT_EFFECT)
    in_use = [
        f"${key}"
        for key, words in given.items()
        if key not in known and not {*words} <= {"NA", *_IDLE.get(key, ("0",))}
    ]
    if in_use:
        raise InputError(f"It uses {listed(in_use)}, which hmjax does not support. {_ANOTHER}")
