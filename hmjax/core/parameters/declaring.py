"""How a user declares parameters: a start, bounds, and which values are fixed or shared."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, choice


@dataclass(frozen=True, eq=False)
class Parameter:
    """A named array's start and constraints. Build one with the functions of this module.

    `index` numbers the distinct values to estimate; -1 marks an element fixed at its start.
    """

    start: Floats
    lower: Floats
    upper: Floats
    index: Ints
    sums_to_one: bool = False
    is_random: bool = False


@dataclass(frozen=True)
class Tied:
    to: str


Parameters: TypeAlias = Mapping[str, Parameter | Tied | ArrayLike]


def bounded(
    start: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, groups: Any = None
) -> Parameter:
    """A parameter from `lower` to `upper`, both included. Either may be infinite.

    `groups` has a label for each element: those with one label share a value, which starts at
    the first one's start, and `None` fixes an element at its start.
    """
    values = _numbers("A start", start)
    if not np.isfinite(values).all():
        raise InputError(f"A start must be finite; got {start!r}.")
    low, high = _numbers("A bound", lower), _numbers("A bound", upper)
    try:
        low, high = np.broadcast_to(low, values.shape), np.broadcast_to(high, values.shape)
    except ValueError:
        raise InputError(
            f"Bounds of shapes {low.shape} and {high.shape} do not fit a start of {values.shape}."
        ) from None
    if not (low < high).all():
        raise InputError(f"The lower bound must be under the upper; got {lower!r} and {upper!r}.")
    if ((values < low) | (values > high)).any():
        raise InputError(f"The start {start!r} is outside its bounds, {lower!r} to {upper!r}.")
    index = _number_groups(groups, values.shape)
    if groups is not None:
        distinct = np.unique(np.stack([index, low, high], -1)[index >= 0], axis=0)
        if len(distinct) > index.max(initial=-1) + 1:
            raise InputError("Elements of one group share a value, so they need the same bounds.")
    return Parameter(values, low, high, index)


def free(start: ArrayLike, *, groups: Any = None) -> Parameter:
    """A parameter without bounds. A bare number or array means the same."""
    return bounded(start, -np.inf, np.inf, groups=groups)


def positive(start: ArrayLike, *, groups: Any = None) -> Parameter:
    """A parameter above 0. If the likelihood is highest at 0, the status is `boundary`."""
    if not (_numbers("A start", start) > 0).all():
        raise InputError(f"A positive parameter must start above 0; got {start!r}.")
    return bounded(start, 0.0, np.inf, groups=groups)


def random(start: ArrayLike, *, groups: Any = None) -> Parameter:
    """Random effects, which the Laplace approximation integrates out. `nll` holds their density."""
    return replace(free(start, groups=groups), is_random=True)


def fixed(value: ArrayLike) -> Parameter:
    """A parameter held at `value`. It is not counted, and its standard error is 0."""
    values = _numbers("A fixed value", value)
    if np.isnan(values).any():
        raise InputError(f"A fixed value cannot be NaN; got {value!r}.")
    endless = np.full(values.shape, np.inf)
    return Parameter(values, -endless, endless, np.full(values.shape, -1))


def tied(to: str) -> Tied:
    """A parameter that always equals the one named `to`."""
    if not isinstance(to, str):
        raise InputError(f"tied takes the name of another parameter; got {to!r}.")
    return Tied(to)


def probabilities(start: ArrayLike) -> Parameter:
    """Probabilities that sum to one along the last axis. Those that start at 0 stay at 0."""
    parameter = bounded(start, 0.0, 1.0)
    values = parameter.start
    if values.ndim == 0 or not np.allclose(values.sum(-1), 1.0, rtol=0, atol=1e-6):
        raise InputError(f"Probabilities must sum to 1 along the last axis; got {start!r}.")
    moves = (values > 0) & ((values > 0).sum(-1, keepdims=True) > 1)
    return replace(
        parameter,
        start=values / values.sum(-1, keepdims=True),
        index=np.where(moves, parameter.index, -1),
        sums_to_one=True,
    )


def declared(parameters: Parameters) -> dict[str, Parameter | Tied]:
    """`parameters`, checked, with bare numbers made into free parameters."""
    if not isinstance(parameters, Mapping) or not all(isinstance(n, str) for n in parameters):
        raise InputError("parameters must be a dict from names to starts, such as {'mu': 0.0}.")
    result: dict[str, Parameter | Tied] = {}
    for name, given in parameters.items():
        try:
            result[name] = given if isinstance(given, Parameter | Tied) else free(given)
        except InputError as error:
            raise InputError(f"Parameter {name!r}: {error}") from None
    for name, given in result.items():
        if isinstance(given, Tied) and not isinstance(result.get(given.to), Parameter):
            raise InputError(
                f"Parameter {name!r} is tied to {given.to!r}, which must be another parameter "
                "that is not itself tied."
            )
    return result


def restricted(parameters: Parameters, names: Iterable[str]) -> dict[str, Parameter | Tied]:
    """`parameters`, with these made random, for REML."""
    result = declared(parameters)
    for name in [names] if isinstance(names, str) else names:
        one = choice("parameter in reml", name, result)
        if isinstance(one, Tied) or np.isfinite([one.lower, one.upper]).any():
            raise InputError(f"reml names {name!r}, which must be neither bounded nor tied.")
        result[name] = replace(one, is_random=True)
    return result


def _numbers(what: str, given: ArrayLike) -> Floats:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of them; got {given!r}.") from None


def _number_groups(groups: Any, shape: tuple[int, ...]) -> Ints:
    if groups is None:
        return np.arange(int(np.prod(shape))).reshape(shape)
    labels = np.array(groups, dtype=object)
    if labels.shape != shape:
        raise InputError(f"groups has shape {labels.shape}, and the start has {shape}.")
    seen: dict[Hashable, int] = {}
    index = [-1 if label is None else seen.setdefault(label, len(seen)) for label in labels.flat]
    return np.array(index, dtype=np.int64).reshape(shape)
