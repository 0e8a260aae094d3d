"""From a likelihood as the user wrote it, with any priors, to one that a program can batch.

A compiled program runs many searches side by side. Each is a *lane*, a place on the last axis of
every array. A likelihood has one of two batching modes: `vmap` spreads it over the lanes, or it is
`lanewise` and handles them itself. The rest of the engine treats them alike.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr
from jax.typing import ArrayLike

from hmjax.core.arrays import Floats, Named, Numbers, Tree
from hmjax.core.backend.kernel import hashable
from hmjax.core.backend.missing_derivatives import advise
from hmjax.core.backend.parallel import in_one_lane, is_debugging
from hmjax.core.objective.call_sites import end_in_users_line
from hmjax.core.objective.data import count_observations, has_static, unmarked
from hmjax.core.objective.indexing import Checker, checker_for, is_hmjaxs_own, off_zero
from hmjax.core.parameters.elements import Nest, by_flat_name, nested
from hmjax.core.parameters.layout import Layout
from hmjax.errors import InputError, InputWarning, choice, whole_number

Likelihood: TypeAlias = Callable[[Any, Any], Any]
"""A user's `nll(p, data)`: the negative log-likelihood, from a dict of parameters and any data."""

_MOST_LANES = 1024
_OF_TRACING = jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError
_NEEDS_A_SIZE = re.compile(r"concrete|static start|must be static|static integer|Tracer", re.I)
"""JAX has no class of error for a traced number where a shape was needed."""


@dataclass(frozen=True)
class BatchedLikelihood:
    """A likelihood of one fit, which `vmap` spreads over the lanes. Hashable."""

    nll: Likelihood

    is_lanewise: ClassVar[bool] = False
    """Whether `nll` itself handles the lanes."""

    def __call__(self, p: Named, data: Tree) -> Array:
        return self.nll(p, data)

    def with_function(self, nll: Likelihood) -> Self:
        """Another likelihood that takes its arrays as this one does, such as one built on it."""
        return replace(self, nll=nll)

    def on_lanes(self, p: Named, data: Tree, lanes: int) -> Array:
        """The (lane,) nll, from parameters and data whose last axis is the lane."""

        def of_one(p: Named, data: Tree) -> Array:
            return one_number(self.nll(p, data))

        if lanes > 1:
            return jax.vmap(of_one, in_axes=-1, out_axes=-1, axis_size=lanes)(p, data)
        return of_one(*jax.tree.map(lambda leaf: leaf[..., 0], (p, data)))[..., None]

    def adapt(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """A function of one fit's arrays, made to take and give them as `nll` does."""
        return jax.vmap(function, in_axes=-1, out_axes=-1) if self.is_lanewise else function

    @property
    def most_cpu_lanes(self) -> int | None:
        """The limit that the author of a lanewise likelihood set, if any."""
        lanes = getattr(self, "lanes", None)
        return None if lanes is None else whole_number("lanes", lanes, 1, _MOST_LANES)

    @property
    def is_large(self) -> bool:
        """Whether its sums are long already, and its program too large to trace again or fuse."""
        return self.most_cpu_lanes is not None

    @property
    def by_differences(self) -> bool:
        """Whether its Hessian is to be taken from differences of the exact gradient."""
        return getattr(self, "differences", False)


@dataclass(frozen=True)
class lanewise(BatchedLikelihood):
    """Mark a likelihood that is written for many fits at once.

    Every parameter and every array of the data then arrives with one more axis, last, that runs
    over the searches that are made side by side. Each place on that axis is called a lane. The
    function returns one number for each lane, and must not mix them.

    An ordinary likelihood is spread over the lanes for you, so few need this mark. It compiles a
    little sooner, and gives the two options below.

    Args:
        nll: The function `nll(p, data)`, which returns a (lane,) array.
        lanes: The most lanes on a CPU, from 1 to 1,024, for a likelihood so large that one fit
            fills the processor's cache. By default hmjax chooses.
        differences: Take the Hessian from central differences of the exact gradient. For a long
            program that is quicker to compile and to run, but the parameters must be of a scale
            near 1.

    Example:
        Here `y` is (observation, lane) and each parameter is (lane,), so the sum is over the first
        axis alone. Pass the result to `fit` or `fit_batch`, with the data in their usual shape.

        >>> import numpy as np
        >>> import hmjax
        >>> nll = hmjax.lanewise(lambda p, y: 0.5 * ((y - p["mu"]) ** 2).sum(axis=0))
        >>> y = np.array([[1.0, 2.0, 3.0], [4.0, 6.0, 8.0]])  # two data sets
        >>> print(hmjax.fit_batch(nll, {"mu": 0.0}, y).estimates["mu"].round(2))
        [2. 6.]
    """

    lanes: int | None = None
    differences: bool = False
    is_lanewise = True

    def on_lanes(self, p: Named, data: Tree, lanes: int) -> Array:
        value = self.nll(p, data)
        if jnp.shape(value) != (lanes,):
            raise InputError(
                f"A lanewise likelihood must return one number for each of its {lanes} lanes, and "
                f"returned shape {jnp.shape(value)}."
            )
        return value


def batched(nll: Likelihood) -> BatchedLikelihood:
    """A user's likelihood, marked as `lanewise` or not, as the engine takes it."""
    if isinstance(nll, BatchedLikelihood):
        return nll.with_function(hashable(nll.nll))
    return BatchedLikelihood(hashable(nll))


@contextmanager
def explained(lanes_of_data: Tree = None, what: str = "likelihood") -> Iterator[None]:
    """Around the tracing of a user's function: JAX's errors become advice, at the user's line."""
    try:
        yield
    except Exception as error:
        advise(error)
        end_in_users_line(error)
        if advice := _advice(error, lanes_of_data, what):
            raise InputError(advice).with_traceback(error.__traceback__) from None
        raise


def _advice(error: Exception, lanes_of_data: Tree, what: str) -> str:
    """What to say in place of one of JAX's errors, or "" to let it stand."""
    if isinstance(error, InputError) or not isinstance(error, TypeError | IndexError | ValueError):
        return ""
    said = str(error).partition("\n")[0]
    if "Indexer must have integer" in said:
        return (
            f"An index in the {what} is of floats. Store the codes as whole numbers that "
            f"count from 0, as with .astype(int). JAX says: {said}"
        )
    is_of_tracing = isinstance(error, _OF_TRACING)
    if not (is_of_tracing or _NEEDS_A_SIZE.search(str(error))):
        return ""
    remedies = []
    if whole_numbers := _whole_numbers(lanes_of_data):
        remedies.append(
            f"if {' or '.join(whole_numbers)} is a size, a count of loops or a switch, pass it "
            "as hmjax.static(value)"
        )
    if is_of_tracing:
        remedies.append(
            "use jax.numpy in place of numpy and math, and jnp.where in place of `if` or a "
            "mask on parameters and data"
        )
    remedy = "; else ".join(remedies) or "pass any size in the data as hmjax.static(value)"
    return f"The {what} cannot be compiled: {remedy}. JAX says: {said}"


def _whole_numbers(lanes_of_data: Tree) -> list[str]:
    """The places in the data that hold one whole number, or one truth value, for each fit."""
    return [
        f"data{keystr(path)}"
        for path, leaf in jax.tree.leaves_with_path(lanes_of_data)
        if leaf.ndim == 1 and leaf.dtype.kind in "biu"
    ]


def one_number(value: object) -> Array:
    """What a user's likelihood returned, if it is a single number."""
    if not isinstance(value, Array | int | float):
        raise InputError(
            f"The likelihood must return one number, and returned {type(value).__name__}."
        )
    if shape := jnp.shape(value):
        raise InputError(
            f"The likelihood must return one number, and returned shape {shape}. Sum over the "
            "observations."
        )
    return jnp.asarray(value)


LogDensity: TypeAlias = Callable[[Array], ArrayLike]
Priors: TypeAlias = Mapping[str, Any] | None
"""By a parameter's name, or nested as the parameters are, its log density on the natural scale."""


@dataclass(frozen=True)
class _Penalised:
    """An nll less the sum of some log priors."""

    nll: BatchedLikelihood
    priors: tuple[tuple[str, LogDensity], ...]

    def __call__(self, p: Named, data: Tree) -> Array:
        return self.nll(p, data) - self.nll.adapt(self._log_prior)(p)

    def _log_prior(self, p: Named) -> Array:
        terms = [jnp.sum(density(p[name])) for name, density in self.priors]
        return jnp.stack(terms).sum()


def with_priors(
    nll: Likelihood, priors: Priors, parameters: Mapping[str, object]
) -> BatchedLikelihood:
    """`nll` less the log `priors`, whose names must be among `parameters`."""
    likelihood = batched(nll)
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors must be a dict from parameters' names to log densities.")
    if not priors:
        return likelihood
    priors = by_flat_name(priors, parameters)
    for name in priors:
        choice("parameter in priors", name, parameters)
    densities = tuple((name, hashable(density)) for name, density in priors.items())
    return likelihood.with_function(_Penalised(likelihood, densities))


def without_priors(likelihood: BatchedLikelihood) -> BatchedLikelihood:
    """The likelihood that was given to `with_priors`."""
    return likelihood.nll.nll if isinstance(likelihood.nll, _Penalised) else likelihood


@dataclass(frozen=True)
class _AsWritten:
    """Gives `nll` its parameters in their pytree, and its static values bare."""

    nll: Likelihood
    nest: Nest | None

    def __call__(self, p: Named, data: Tree) -> Array:
        return self.nll(nested(self.nest, p), unmarked(data))


@dataclass(frozen=True)
class OfOneFit:
    """A likelihood of either batching mode, on arrays with no lanes."""

    nll: BatchedLikelihood
    names: tuple[str, ...]
    """The parameters in their order, which JAX does not keep."""
    places: int | None = None
    """As in `Traced`, since a check names lines and reads them."""

    def __call__(self, p: Named, data: Tree) -> Array:
        p, data = in_one_lane((p, data))
        with explained(data):
            return self.nll.on_lanes({name: p[name] for name in self.names}, data, 1)


def checker_of(
    nll: BatchedLikelihood, layout: Layout, values: Floats, rows: Tree, count: int
) -> tuple[Checker, list[Numbers]]:
    """`checker_for` a likelihood, whose parameters have these (1, element) `values`."""
    with explained():  # JAX adds a note to an error as it leaves the trace
        places = getattr(without_priors(nll).nll, "places", None)
        of_one = OfOneFit(nll, tuple(layout.elements.shapes), places)
        return checker_for(of_one, layout.elements, values, rows, count)


def checked_observations(nll: BatchedLikelihood, layout: Layout, rows: Tree, count: int) -> Numbers:
    """Check a user's likelihood for bad indices and shapes, and count each series' observations."""
    if is_hmjaxs_own(nll.nll):
        return np.full(count, np.nan)
    if is_debugging():
        return count_observations(rows, rows, count)
    checker, leaves = checker_of(nll, layout, off_zero(layout.start[None]), rows, count)
    checker.check_indices(leaves, count)
    for line, doubt in checker.columns:
        warnings.warn_explicit(doubt, InputWarning, line.code.co_filename, line.number)
    read = [a for a, name in zip(leaves, checker.names, strict=True) if name in checker.reads]
    return count_observations(rows, read, count)


def likelihood_of(
    nll: Likelihood, layout: Layout, data: Tree, priors: Priors = None
) -> BatchedLikelihood:
    """`nll` less any log priors, as a function of parameters by flat name."""
    likelihood, nest = batched(nll), layout.elements.nest
    if nest is not None or has_static(data):
        likelihood = likelihood.with_function(_AsWritten(likelihood.nll, nest))
    return with_priors(likelihood, priors, layout.parameters)
