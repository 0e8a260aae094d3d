"""How a user declares parameters: a start, bounds, and which values are fixed or shared."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from numpy.typing import ArrayLike

from hmjax.core.arrays import Floats, Ints, Numbers, Tree
from hmjax.core.parameters.elements import Axes, Nest, flattened, is_one_array
from hmjax.errors import InputError, choice

FIXED = -1
"""In a `Parameter.index`, an element that stays at its start."""

_SUM_TOLERANCE = 1e-6
"""How far from 1 the starts of a row of probabilities may sum."""


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Parameter:
    """A named array's start and constraints. Build one with the functions of this module.

    It is a pytree whose one leaf is `start`, so that may be traced. The rest is static, but for the
    `labels`, which JAX's transformations drop so that no compiled program depends on them.

    Attributes:
        start: The starting values, on the natural scale. The next three arrays have its shape.
        lower: Each element's lower bound, which may be −inf.
        upper: Each element's upper bound, which may be inf.
        index: Numbers the distinct values to estimate; -1 marks an element fixed at its start.
        sums_to_one: Whether it holds probabilities that sum to one along the last axis.
        is_random: Whether it holds random effects.
        labels: What tables call each place along each axis, or None for its index.
        is_matrix: Whether it is a covariance matrix, or with a fixed diagonal a correlation matrix.
    """

    start: Numbers
    lower: Floats
    upper: Floats
    index: Ints
    sums_to_one: bool = False
    is_random: bool = False
    labels: Axes | None = None
    is_matrix: bool = False

    @property
    def traced(self) -> Array | None:
        """The start, if it is known only inside `jit`, `vmap` or `grad`."""
        return self.start if isinstance(self.start, Tracer) else None

    def tree_flatten(self) -> tuple[tuple[Any], Hashable]:
        """The start, and the constraints. Those that all elements share hold for any shape."""
        lower, upper, index = (array.ravel() for array in (self.lower, self.upper, self.index))
        is_plain = (index == FIXED).all() or np.array_equal(index, np.arange(len(index)))
        shape: tuple[int, ...] | None = self.index.shape
        if len(index) and is_plain and (lower == lower[0]).all() and (upper == upper[0]).all():
            shape, lower, upper, index = None, lower[:1], upper[:1], index[:1]
        packed = np.stack([lower, upper, index]).tobytes()
        return (self.start,), (
            shape,
            packed,
            self.sums_to_one,
            self.is_random,
            None,
            self.is_matrix,
        )

    @classmethod
    def tree_unflatten(cls, constraints: Any, leaves: tuple[Any]) -> "Parameter":
        """The inverse of `tree_flatten`, with another start."""
        (start,), (shape, packed, *flags) = leaves, constraints
        lower, upper, index = np.frombuffer(packed).reshape(3, *(shape or ()))
        if shape is None:
            shape = getattr(start, "shape", ())
            lower, upper = np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
            index = np.full(shape, FIXED) if index == FIXED else _number_groups(None, shape)
        return cls(start, lower, upper, np.asarray(index, np.int64), *flags)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Tied:
    """A parameter that always equals the one named `to`. Build one with `tied`."""

    to: str


@runtime_checkable
class _ForRegimes(Protocol):
    """A declaration for a density of `Regimes` that has a meaning in any likelihood."""

    def as_parameter(self) -> Parameter: ...


Parameters: TypeAlias = Mapping[str, Parameter | Tied | ArrayLike] | Tree
"""A model's parameters, by name or in any pytree. A bare number or array starts a `free` one."""

Groups: TypeAlias = ArrayLike | Sequence[object] | None
"""Labels in the shape of a start, as an array or nested lists. See `bounded`."""

Labels: TypeAlias = Iterable[object] | None
"""Names for a vector's elements, or a list of them for each axis of an array. See `bounded`."""


def bounded(
    start: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    groups: Groups = None,
    labels: Labels = None,
) -> Parameter:
    """Declare a parameter that lies from `lower` to `upper`, both included.

    The likelihood gets the value on its natural scale, so it needs no transformation of its own. If
    the likelihood is highest on a bound, the estimate is that bound and the status is `boundary`.

    Args:
        start: A finite number or array within the bounds. The parameter has its shape.
        lower: The lower bound, which may be −inf. It is broadcast to the shape of `start`.
        upper: The upper bound, which may be inf. It is broadcast likewise.
        groups: A label for each element, like a factor in TMB's `map`. Elements with one label
            share a value, which starts at the first one's start, and need the same bounds. The
            label `None` fixes an element at its start. By default each is estimated on its own.
        labels: What tables and messages call the elements, as in `b[slope]` for `b[1]`. A vector
            takes a list, and any other array a list for each axis, or None for an axis' indices.
            The likelihood and `estimates` still have plain arrays.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        A mean that may not pass 2, for a sample whose own mean is over 3:

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> parameters = {"mu": hmjax.bounded(1.0, 0.0, 2.0), "sd": hmjax.positive(1.0)}
        >>> fit = hmjax.fit(nll, parameters, y)
        >>> print(fit.status, fit.on_bound, fit.estimates["mu"], fit.se["mu"])
        boundary ('mu',) 2.0 nan
    """
    if isinstance(start, Tracer):
        inside = np.clip(np.zeros(start.shape), *_broadcast_bounds(lower, upper, start.shape))
        return replace(bounded(inside, lower, upper, groups=groups, labels=labels), start=start)
    values = _as_floats("A start", start)
    if not np.isfinite(values).all():
        raise InputError(f"A start must be finite; got {start!r}.")
    low, high = _broadcast_bounds(lower, upper, values.shape)
    if ((values < low) | (values > high)).any():
        raise InputError(f"The start {start!r} is outside its bounds, {lower!r} to {upper!r}.")
    index = _number_groups(groups, values.shape)
    if groups is not None:
        _check_shared_bounds(index, low, high)
    return Parameter(values, low, high, index, labels=_axes(labels, values.shape))


def free(start: ArrayLike, *, groups: Groups = None, labels: Labels = None) -> Parameter:
    """Declare a parameter without bounds. A bare number or array means the same.

    It is needed only for `labels`, or for `groups`, which does the work of TMB's `map`.

    Args:
        start: A finite number or array. The parameter has its shape.
        groups: A label for each element. Elements with one label share a value, and the label
            `None` fixes an element at its start. By default each is estimated on its own.
        labels: What tables call the elements, as for `bounded`.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        Effects of four ages, where the first is held at 0 and the last two are equal. That leaves
        two values to estimate, which `index` numbers:

        >>> import hmjax
        >>> by_age = hmjax.free([0.0, 0.5, 1.0, 1.0], groups=[None, "young", "old", "old"])
        >>> print(by_age.index)
        [-1  0  1  1]
    """
    return bounded(start, -np.inf, np.inf, groups=groups, labels=labels)


def positive(start: ArrayLike, *, groups: Groups = None, labels: Labels = None) -> Parameter:
    """Declare a parameter above 0, such as a standard deviation.

    It replaces the `exp(log_sd)` of a TMB template. The likelihood gets the value itself, and the
    estimate and its error are on that scale too. If the likelihood is highest at 0, the status is
    `boundary`.

    Args:
        start: A number or array above 0, on the natural scale and within a few powers of ten of the
            answer. The parameter has its shape.
        groups: Which elements are shared or fixed, as for `bounded`.
        labels: What tables call the elements, as for `bounded`.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        Its Wald limits are taken on a log scale, so they are uneven about the estimate:

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> fit = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        >>> print(fit.estimates["sd"].round(2), np.round(fit.intervals()["sd"], 2))
        1.82 [1.5  2.22]
    """
    if not isinstance(start, Tracer) and not (_as_floats("A start", start) > 0).all():
        raise InputError(f"A positive parameter must start above 0; got {start!r}.")
    return bounded(start, 0.0, np.inf, groups=groups, labels=labels)


def random(start: ArrayLike, *, groups: Groups = None, labels: Labels = None) -> Parameter:
    """Declare random effects, which the Laplace approximation integrates out.

    This is TMB's `random` argument. The likelihood must include the effects' own density. The
    sparsity of their Hessian is found for you. In the fit, their `estimates` are their mode, and
    their `se` includes the uncertainty of the other parameters.

    Args:
        start: Where the search for their mode begins, often zeros. The effects have its shape, and
            no bounds.
        groups: Which elements are shared or fixed, as for `bounded`.
        labels: What tables call the elements, as for `bounded`.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        Eight groups of five observations, where each group has a mean of its own:

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     of_effects = norm.logpdf(p["u"], p["mu"], p["sd"]).sum()
        ...     return -of_effects - norm.logpdf(y, p["u"], 1.0).sum()
        >>> generator = np.random.default_rng(0)
        >>> y = generator.normal(generator.normal(3.0, 2.0, size=8), 1.0, size=(5, 8))
        >>> parameters = {"mu": 0.0, "sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(8))}
        >>> fit = hmjax.fit(nll, parameters, y)
        >>> print(fit.status, fit.n_parameters, fit.estimates["sd"].round(2))
        converged 2 1.25
        >>> print(fit.estimates["u"][:3].round(2), fit.se["u"][:3].round(2))
        [2.99 2.95 4.32] [0.43 0.43 0.43]
    """
    return replace(free(start, groups=groups, labels=labels), is_random=True)


def fixed(value: ArrayLike, *, labels: Labels = None) -> Parameter:
    """Declare a parameter that is held at a value, like `factor(NA)` in TMB's `map`.

    It is not counted in `n_parameters`, and its standard error is 0. Fitting again with another
    value compiles nothing. To fix only some elements of an array, use the `groups` of `free`.

    Args:
        value: The number or array at which it is held. It may be infinite, but not NaN.
        labels: What tables call the elements, as for `bounded`.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> fit = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.fixed(2.0)}, y)
        >>> print(fit.n_parameters, fit.estimates["sd"], fit.se["sd"])
        1 2.0 0.0
    """
    if isinstance(value, Tracer):
        return replace(fixed(np.zeros(value.shape), labels=labels), start=value)
    values = _as_floats("A fixed value", value)
    if np.isnan(values).any():
        raise InputError(f"A fixed value cannot be NaN; got {value!r}.")
    infinite, index = np.full(values.shape, np.inf), np.full(values.shape, FIXED)
    return Parameter(values, -infinite, infinite, index, labels=_axes(labels, values.shape))


def tied(to: str) -> Tied:
    """Declare a parameter that always equals another, and has its shape and bounds.

    One likelihood can then serve for a model and for a simpler one inside it.

    Args:
        to: The name of the other parameter, which must not itself be tied. A nested one goes by its
            flat name, such as `noise.sd`.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        A normal sample whose mean equals its standard deviation:

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(2.0, 2.0, size=50)
        >>> fit = hmjax.fit(nll, {"mu": hmjax.tied("sd"), "sd": hmjax.positive(1.0)}, y)
        >>> print(fit.n_parameters, fit.estimates["mu"].round(2), fit.estimates["sd"].round(2))
        1 1.98 1.98
    """
    if not isinstance(to, str):
        raise InputError(f"tied takes the name of another parameter; got {to!r}.")
    return Tied(to)


def probabilities(start: ArrayLike, *, labels: Labels = None) -> Parameter:
    """Declare probabilities that sum to one along the last axis, such as a transition matrix.

    A row with k possible outcomes counts as k − 1 parameters. An estimate may reach 0 or 1, and the
    status is then `boundary`.

    Args:
        start: An array of (..., outcome) whose rows sum to 1. Probabilities that start at 0 stay at
            0, so a row with one possible outcome is fixed.
        labels: What tables call the elements, as for `bounded`.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        The transitions of a chain that never leaves its second state. In `index`, −1 marks what is
        not estimated:

        >>> import hmjax
        >>> transition = hmjax.probabilities([[0.9, 0.1], [0.0, 1.0]])
        >>> transition.index.tolist()
        [[0, 1], [-1, -1]]
        >>> hmjax.probabilities([0.5, 0.4])
        Traceback (most recent call last):
        hmjax.errors.InputError: Probabilities must sum to 1 along the last axis; got [0.5, 0.4].
    """
    if isinstance(start, Tracer) and start.ndim:
        even = np.full(start.shape, 1 / start.shape[-1])
        return replace(probabilities(even, labels=labels), start=start)
    parameter = bounded(start, 0.0, 1.0, labels=labels)
    values = parameter.start
    if values.ndim == 0 or not np.allclose(values.sum(-1), 1.0, rtol=0, atol=_SUM_TOLERANCE):
        raise InputError(f"Probabilities must sum to 1 along the last axis; got {start!r}.")
    possible = values > 0
    estimated = possible & (possible.sum(-1, keepdims=True) > 1)
    return replace(
        parameter,
        start=values / values.sum(-1, keepdims=True),
        index=np.where(estimated, parameter.index, FIXED),
        sums_to_one=True,
    )


def covariance(start: ArrayLike, *, labels: Labels = None) -> Parameter:
    """Declare a covariance matrix, which stays symmetric and positive semi-definite.

    With k rows it counts as k (k + 1) / 2 parameters. If the likelihood is highest at a singular
    matrix, the status is `boundary`.

    Args:
        start: A symmetric, positive definite matrix, with variances of roughly the right size.
        labels: The variables' names, which serve for both the rows and the columns.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -hmjax.densities.Correlated(p["spread"]).logpdf(y)
        >>> y = np.array([[1.0, -1.0, 2.0, -2.0], [1.0, 1.0, 1.0, -3.0]])
        >>> fit = hmjax.fit(nll, {"spread": hmjax.covariance(np.eye(2))}, y)
        >>> print(fit.n_parameters, fit.estimates["spread"].round(2).tolist())
        3 [[2.5, 2.0], [2.0, 3.0]]
    """
    return _matrix("covariance", start, labels)


def correlation(start: ArrayLike, *, labels: Labels = None) -> Parameter:
    """Declare a correlation matrix: a `covariance` whose diagonal is fixed at 1.

    With k rows it counts as k (k − 1) / 2 parameters.

    Args:
        start: A symmetric, positive definite matrix with 1 on its diagonal, such as `np.eye(k)`.
        labels: The variables' names, which serve for both the rows and the columns.

    Returns:
        A declaration to put among the `parameters` of `fit`.

    Example:
        In `index`, −1 marks what is not estimated:

        >>> import numpy as np
        >>> import hmjax
        >>> hmjax.correlation(np.eye(3)).index.tolist()
        [[-1, 0, 1], [0, -1, 2], [1, 2, -1]]
    """
    return _matrix("correlation", start, labels)


def _matrix(kind: str, start: ArrayLike, labels: Labels) -> Parameter:
    values = start if isinstance(start, Tracer) else free(start).start
    if values.ndim != 2 or not 0 < len(values) == values.shape[1]:
        raise InputError(f"A {kind} must start at a square matrix; got the shape {values.shape}.")
    is_diagonal = np.eye(len(values), dtype=bool)
    if not isinstance(values, Tracer):
        if problem := matrix_problem(values, kind == "correlation"):
            raise InputError(f"A {kind} must start at a matrix that is {problem}; got {start!r}.")
        values = (values + values.T) / 2
    place = np.arange(values.size).reshape(values.shape)
    groups = np.minimum(place, place.T)
    lower, upper = np.where(is_diagonal, 0.0, -np.inf), np.full(values.shape, np.inf)
    if kind == "correlation":
        groups = np.where(is_diagonal, np.array(None), groups)
        upper = np.where(is_diagonal, np.inf, 1.0)
        lower = -upper
    names = None if labels is None or isinstance(labels, str | Set) else [*labels]
    axes = _axes(labels if names is None else [names, names], values.shape)
    index = _number_groups(groups, values.shape)
    return Parameter(values, lower, upper, index, labels=axes, is_matrix=True)


def matrix_problem(matrix: Floats, is_correlation: bool, may_be_singular: bool = False) -> str:
    """What a square matrix must be and is not, to be a covariance or a correlation. Or ""."""
    variances = np.diag(matrix)
    if is_correlation and not np.allclose(variances, 1, rtol=0, atol=1e-9):
        return "1 on its diagonal"
    sds = np.sqrt(np.where(variances > 0, variances, 1.0))
    scaled = matrix / np.outer(sds, sds)
    is_symmetric = np.allclose(scaled, scaled.T)
    is_valid = is_symmetric and np.linalg.eigvalsh(scaled)[0] > -1e-6 * may_be_singular
    return "" if is_valid else "symmetric, positive definite"


def declared(parameters: Parameters) -> dict[str, Parameter | Tied]:
    """`parameters`, checked, for a model that takes a plain dict of them."""
    checked, nest = declared_in_pytree(parameters)
    if nest is not None:
        raise InputError("parameters must be a dict from names to starts, such as {'mu': 0.0}.")
    for name, parameter in checked.items():
        if getattr(parameter, "is_matrix", False):
            raise InputError(
                f"Parameter {name!r}: a regime model takes neither hmjax.covariance nor "
                "hmjax.correlation. For Regimes, use hmjax.observations.covariance."
            )
    return checked


def declared_in_pytree(parameters: Parameters) -> tuple[dict[str, Parameter | Tied], Nest | None]:
    """`parameters` by flat name, checked, with bare numbers made free; and their pytree."""
    if parameters is None or isinstance(parameters, str):
        raise InputError("parameters must be a dict from names to starts, such as {'mu': 0.0}.")
    entries, nest = flattened(
        parameters,
        lambda name, node: isinstance(node, Parameter | Tied) or is_one_array(name, node),
    )
    checked: dict[str, Parameter | Tied] = {}
    for name, entry in entries.items():
        entry = entry.as_parameter() if isinstance(entry, _ForRegimes) else entry
        try:
            checked[name] = entry if isinstance(entry, Parameter | Tied) else free(entry)
        except InputError as error:
            raise InputError(f"Parameter {name!r}: {error}") from None
    for name, parameter in checked.items():
        if isinstance(parameter, Tied) and not isinstance(checked.get(parameter.to), Parameter):
            raise InputError(
                f"Parameter {name!r} is tied to {parameter.to!r}, which must be another parameter "
                "that is not itself tied."
            )
    return checked, nest


def concrete(name: str, parameter: Parameter) -> Parameter:
    """`parameter` with a NumPy start, checked, as it may not be after a JAX transformation.

    A traced start gives way to a value well inside the bounds.
    """
    lower, upper, index = parameter.lower, parameter.upper, parameter.index
    if np.shape(parameter.start) != index.shape:
        raise InputError(
            f"Parameter {name!r} has the shape {np.shape(parameter.start)}, and its bounds or "
            f"groups have {index.shape}. Declare it inside the function that you map."
        )
    if parameter.traced is None:
        start = np.asarray(parameter.start, float)
        if not ((lower <= start) & (start <= upper)).all():
            raise InputError(f"The start of {name!r} is missing or outside its bounds.")
    elif parameter.is_matrix:
        start = np.eye(len(index))
    elif parameter.sums_to_one:
        start = np.full(index.shape, 1 / index.shape[-1])
    else:
        margin = np.minimum(1.0, (upper - lower) / 2)
        start = np.clip(np.where(index == FIXED, 0.5, 0.0), lower + margin, upper - margin)
    return parameter if start is parameter.start else replace(parameter, start=start)


def restricted(
    parameters: Mapping[str, Parameter | Tied], names: Iterable[str]
) -> dict[str, Parameter | Tied]:
    """`parameters` for restricted maximum likelihood (REML): `names` are integrated out too."""
    checked = dict(parameters)
    for name in [names] if isinstance(names, str) else names:
        parameter = choice("parameter in reml", name, checked)
        if isinstance(parameter, Tied) or np.isfinite([parameter.lower, parameter.upper]).any():
            raise InputError(f"reml names {name!r}, which must be neither bounded nor tied.")
        checked[name] = replace(parameter, is_random=True)
    return checked


def _as_floats(what: str, value: ArrayLike) -> Floats:
    if isinstance(value, Tracer):
        raise InputError(f"{what} must be known before jit, vmap or grad traces the function.")
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of them; got {value!r}.") from None


def _broadcast_bounds(
    lower: ArrayLike, upper: ArrayLike, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Both bounds, checked, in the shape of the start."""
    low, high = _as_floats("A bound", lower), _as_floats("A bound", upper)
    try:
        low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
    except ValueError:
        raise InputError(
            f"Bounds of shapes {low.shape} and {high.shape} do not fit a start of {shape}."
        ) from None
    if not (low < high).all():
        raise InputError(f"The lower bound must be under the upper; got {lower!r} and {upper!r}.")
    return low, high


def _axes(labels: Labels, shape: tuple[int, ...]) -> Axes | None:
    """`Parameter.labels`, checked."""

    def listed(given: object, length: int, what: str) -> list[object]:
        is_list = isinstance(given, Iterable) and not isinstance(given, str | Set)
        if not is_list or len(items := list(given)) != length:  # type: ignore[call-overload]
            raise InputError(f"labels needs a list of {length} {what} a start of shape {shape}.")
        return items

    if labels is None:
        return None
    by_axis = [labels] if len(shape) == 1 else listed(labels, len(shape), "lists, one an axis, for")
    axes = []
    for given, length in zip(by_axis, shape, strict=True):
        names = range(length) if given is None else listed(given, length, "names, for an axis of")
        axes.append(tuple(map(str, names)))
        if len(set(axes[-1])) < length:
            raise InputError(
                f"labels has {Counter(axes[-1]).most_common()[0][0]!r} more than once."
            )
    return tuple(axes)


def _number_groups(groups: Groups, shape: tuple[int, ...]) -> Ints:
    """`Parameter.index`: the labels, numbered in order of appearance."""
    if groups is None:
        return np.arange(int(np.prod(shape))).reshape(shape)
    labels = np.array(groups, dtype=object)
    if labels.shape != shape:
        raise InputError(f"groups has shape {labels.shape}, and the start has {shape}.")
    seen: dict[Hashable, int] = {}
    index = [FIXED if label is None else seen.setdefault(label, len(seen)) for label in labels.flat]
    return np.array(index, dtype=np.int64).reshape(shape)


def _check_shared_bounds(index: Ints, lower: Floats, upper: Floats) -> None:
    groups_with_bounds = np.stack([index, lower, upper], -1)[index != FIXED]
    n_groups = index.max(initial=FIXED) + 1
    if len(np.unique(groups_with_bounds, axis=0)) > n_groups:
        raise InputError("Elements of one group share a value, so they need the same bounds.")
