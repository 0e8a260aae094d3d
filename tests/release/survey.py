"""All that a program can see of a result or of a command's output, as a flat dict of facts."""

import contextlib
import inspect
import io
import json
import math
import shlex
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from hmjax.cli import main

THERE = "*"
"""The value of a fact that need only exist, such as a sentence, whose wording may improve."""

_CALLED = {
    *("table", "intervals", "counts", "fitted", "residuals", "shift_intervals", "simulate"),
    *("forecast", "by_year", "curves", "summary", "selection", "statuses", "record", "errors"),
    *("contrasts", "regime_chances", "usual_rules", "one_step_residuals"),
}
"""Methods whose results count too, where they need no argument."""


def facts_of_result(result):
    """Every public attribute, each method's arguments, and each table's columns and numbers."""
    if isinstance(result, pd.DataFrame | Mapping) or type(result) is tuple:
        return dict(_facts("", result))
    facts = {}
    for name in dir(result):
        if name.startswith("_") or (isinstance(result, tuple) and hasattr(tuple, name)):
            continue
        try:
            value = getattr(result, name)
        except ValueError:  # an `InputError`: this result cannot give it
            continue
        if not inspect.isroutine(value):
            facts |= _facts(f".{name}", value)
            continue
        facts[f".{name}()"] = list(inspect.signature(value).parameters)
        if name in _CALLED:
            with contextlib.suppress(TypeError, ValueError):
                facts |= _facts(f".{name}()=", value())
    return facts


def facts_of_command(command, folder):
    """Run it with --json and --out: its JSON keys and numbers, its files, and their columns."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*shlex.split(command), "--json", "--out", str(folder)]) == 0
    facts = dict(_facts("json", [json.loads(line) for line in printed.getvalue().splitlines()]))
    stored = json.loads(Path(folder, "result.json").read_bytes())
    facts |= {f"result.json[{key}]": THERE for key in stored}
    facts |= {f"result.json[settings][{key}]": THERE for key in stored["settings"]}
    for name in stored["files"]:
        is_table = name.endswith(".csv")
        facts[name] = list(pd.read_csv(Path(folder, name), nrows=0)) if is_table else THERE
    return facts


def _facts(path, value):
    if isinstance(value, pd.DataFrame):
        yield f"{path}.columns", [str(name) for name in value]
        yield f"{path}.index", [str(name) for name in value.index.names]
        for name, column in value.select_dtypes("number").items():
            yield f"{path}[{name}]", _digest(column)
    elif isinstance(value, Mapping):
        yield path, THERE
        for key, item in list(value.items())[:60]:
            yield from _facts(f"{path}[{key}]", item)
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        yield f"{path}.fields", list(value._fields)
    elif isinstance(value, list | tuple) and value and isinstance(value[0], Mapping | pd.DataFrame):
        for k in {0, len(value) - 1}:
            yield from _facts(f"{path}[{k}]", value[k])
    elif isinstance(value, str):
        yield path, THERE if " " in value or not value else str(value)
    else:
        yield path, _digest(value)


def _digest(value):
    """A number as it is. An array as its size and the sum of its finite entries' magnitudes."""
    if not isinstance(value, int | float | list | tuple | np.generic | np.ndarray | pd.Series):
        return THERE
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        return THERE
    finite = numbers[np.isfinite(numbers)]
    if not numbers.ndim:
        return float(numbers) if finite.size else str(numbers)
    return {"size": numbers.size, "sum": math.fsum(np.abs(finite))}


def differences(held, found, compared=lambda path: True, tolerance=1e-3):
    """The held facts that are gone, and those of the `compared` paths that have changed.

    A list of names may grow, so long as the held ones keep their order.
    """

    def agrees(then, now):
        if isinstance(then, dict) and isinstance(now, dict):
            return then["size"] == now["size"] and agrees(then["sum"], now["sum"])
        if isinstance(then, float) and isinstance(now, float):
            return np.isclose(now, then, tolerance, tolerance * 1e-2)
        return then in (THERE, now)

    wrong = []
    for path, then in held.items():
        if path not in found:
            wrong.append(f"{path} is gone")
        elif isinstance(then, list):
            if [name for name in found[path] if name in then] != then:
                wrong.append(f"{path} was {then}, and is {found[path]}")
        elif compared(path) and not agrees(then, found[path]):
            wrong.append(f"{path} was {then}, and is {found[path]}")
    return wrong
