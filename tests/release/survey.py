"""All that a program can see of a result or of a command's output, as a flat dict of facts.

A fact's path says how a program reaches it. A path that ends in `:type`, `:shape`, `:index` or
`:default` is a fact of form, as are a command's settings. Those hold even where numbers may differ.
"""

import contextlib
import inspect
import io
import json
import math
import re
import shlex
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from hmjax.cli import main

THERE = "*"
"""The value of a fact that need only exist, such as a sentence, whose wording may improve."""

FORM = re.compile(r":(type|shape|index|default)$|^result\.json")

COVERAGE = re.compile(r"^(regime_study|studyjson).*\[(coverage(_mc)?|intervals)\]$")
"""A study's coverage left out the fits on a bound, which had no interval."""

_CALLED = {
    *("table", "intervals", "counts", "fitted", "residuals", "shift_intervals", "simulate"),
    *("forecast", "by_year", "curves", "summary", "selection", "statuses", "record", "errors"),
    *("contrasts", "regime_chances", "usual_rules", "one_step_residuals"),
    *("levels", "dispersion", "climate"),
}
"""Methods whose results count too, where they need no argument."""

_ARRAYS = np.ndarray | jax.Array | pd.Series | pd.Index


def facts_of_result(result):
    """Every public attribute, each method's arguments, and each table's columns and numbers."""
    if type(result) is dict:  # several results, by name
        each = {name: facts_of_result(one) for name, one in result.items()}
        return {f"[{name}]{path}": fact for name in each for path, fact in each[name].items()}
    if isinstance(result, _ARRAYS | pd.DataFrame | Mapping | list) or type(result) is tuple:
        return dict(_facts("", result))
    facts = {":shape": str(len(result))} if isinstance(result, tuple) else {}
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
        arguments = inspect.signature(value).parameters
        facts[f".{name}()"] = list(arguments)
        for one in arguments.values():
            if one.default is not one.empty:
                facts[f".{name}({one.name}):default"] = written(one.default)
        if name in _CALLED:
            with contextlib.suppress(TypeError, ValueError):
                facts |= _facts(f".{name}()=", value())
    return facts


def facts_of_command(command, folder):
    """Run it with --json and --out: its JSON keys and numbers, its files, and their columns."""
    out = [] if command.startswith("read ") else ["--out", str(folder)]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*shlex.split(command), "--json", *out]) == 0
    facts = dict(_facts("json", [json.loads(line) for line in printed.getvalue().splitlines()]))
    if not out:
        return facts
    stored = json.loads(Path(folder, "result.json").read_bytes())
    facts |= {f"result.json[{key}]": THERE for key in stored}
    facts |= {f"result.json[settings][{k}]": written(v) for k, v in stored["settings"].items()}
    for name in stored["files"]:
        is_table = name.endswith(".csv")
        facts[name] = list(pd.read_csv(Path(folder, name), nrows=0)) if is_table else THERE
        if is_table:
            facts[f"{name}:shape"] = f"{len(facts[name])} columns"
    return facts


def written(default):
    """A default as text that is the same in every process, and that no move of a class changes."""
    if isinstance(default, Mapping):
        return "{" + ", ".join(f"{key!r}: {written(one)}" for key, one in default.items()) + "}"
    if isinstance(default, set | frozenset):
        return "{" + ", ".join(sorted(map(written, default))) + "}"
    if isinstance(default, list | tuple | range | np.ndarray):
        return "[" + ", ".join(map(written, default)) + "]"
    if isinstance(default, np.generic):
        return repr(default.item())
    return default.__name__ if inspect.isroutine(default) else repr(default)


def _form(path, value):
    """What `a, b = value`, `value[0]` and `value.loc[1998]` rely on."""
    if isinstance(value, pd.DataFrame):
        yield f"{path}:type", "DataFrame of " + "".join(map(_kind, value.dtypes))
    elif isinstance(value, _ARRAYS):
        kind = next(k for k in (pd.Series, pd.Index, np.ndarray, jax.Array) if isinstance(value, k))
        yield f"{path}:type", f"{kind.__name__} of {_kind(value.dtype)}"
    elif type(value) in (list, tuple) and not any(isinstance(one, str) for one in value):
        # Lists of sentences, such as warnings, may grow or shrink, and so may be empty.
        if value:
            yield f"{path}:type", f"{type(value).__name__} of {_labels(value)}"
            yield f"{path}:shape", str(len(value))
        return
    else:
        return
    yield f"{path}:shape", " x ".join(map(str, value.shape))
    if isinstance(value, pd.DataFrame | pd.Series):
        levels = map(value.index.get_level_values, range(value.index.nlevels))
        yield f"{path}:index", "; ".join(map(_span, levels))


def _kind(dtype):
    """NumPy's letter, with O for text, categories and periods, however pandas stores them."""
    return dtype.kind if dtype.kind in "bifM" else {"u": "i"}.get(dtype.kind, "O")


def _labels(values):
    """The kind of some labels, such as `integer` or `period`. All numbers of JSON are `number`."""
    kind = pd.api.types.infer_dtype(pd.Series(list(values), dtype=object))
    return {"floating": "number", "mixed-integer-float": "number"}.get(kind, kind)


def _span(labels):
    """The kind of an index, and the ends that tell positions from years."""
    kind = _labels(labels)
    has_ends = kind in ("integer", "period", "datetime")
    return f"{kind} from {labels.min()} to {labels.max()}" if has_ends else kind


def _facts(path, value):
    yield from _form(path, value)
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
        if not type(value).__module__.startswith("hmjax"):  # a user's pytree
            yield from _facts(path, value._asdict())
    elif isinstance(value, list | tuple) and value and isinstance(value[0], Mapping | pd.DataFrame):
        for k in {0, len(value) - 1}:
            yield from _facts(f"{path}[{k}]", value[k])
    elif isinstance(value, str):
        yield path, THERE if " " in value or not value else str(value)
    else:
        yield path, _digest(value)


def _digest(value):
    """A number as it is. An array as its size and the sum of its finite entries' magnitudes."""
    if not isinstance(value, int | float | list | tuple | np.generic | _ARRAYS):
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

    A list of names may grow, so long as the held ones keep their order. A table's width is a fact
    of its own.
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
