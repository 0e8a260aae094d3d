"""`objective`: one data set's likelihood as pure functions of a vector, like TMB's `MakeADFun`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hmjax.core.arrays import Numbers, Tree
from hmjax.core.backend.kernel import is_transformed, jit
from hmjax.core.backend.parallel import as_one_row, in_one_lane, select_rows
from hmjax.core.objective.laplace.marginal import LaplaceObjective, mode_of
from hmjax.core.objective.likelihood import Likelihood, Priors
from hmjax.core.objective.plain import Derivatives, HostObjective, ObjectiveFunction
from hmjax.core.objective.tracing import bind_arguments
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.elements import by_flat_name
from hmjax.core.parameters.layout import Layout, Shape
from hmjax.errors import InputError

_ON_HOST = (
    "This objective factors its random effects' Hessian on the host, so it cannot run under jit, "
    "vmap or grad. Give SciPy its value_and_grad, or make it with traceable=True."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Objective:
    """A negative log-likelihood as pure functions of one vector, as `hmjax.objective` returns it.

    Random effects are integrated out by the Laplace approximation, so `x` holds only the other
    estimated values, in the order of `labels`. It has no bounds. A free parameter is itself, one
    with a single bound is the log of its distance from that, and one with two is a logit. A row of
    probabilities is the log odds against one outcome.

    It is a pytree whose leaves are the data, the starts and the fixed values. Its functions work
    under `jit`, `vmap` and `grad`, to any order, unless it is `on_host`. The value is inf where the
    likelihood is NaN or the random effects have no mode, so that a line search turns back.
    """

    _function: ObjectiveFunction | HostObjective = field(metadata={"static": True})
    _shape: Shape = field(metadata={"static": True})
    _constants: Numbers
    _start: Numbers
    """The coordinates, and then where the search for the effects' mode begins."""
    _data: Tree

    @property
    def x0(self) -> Numbers:
        """The declared start, as a (coordinate,) vector. It is TMB's `par`."""
        return self._start[..., : self._shape.blocks.size]

    @property
    def labels(self) -> list[str]:
        """The element that each coordinate stands for, such as `b[1]`."""
        labels = self._shape.elements.labels
        return [labels[lead] for lead in self._shape.blocks.leads]

    @property
    def on_host(self) -> bool:
        """Whether a sparse factor runs on the host. It then serves SciPy, but cannot be traced."""
        return isinstance(self._function, HostObjective)

    def value(self, x: ArrayLike) -> Array:
        """The marginal negative log-likelihood at `x`, less any log priors. It is TMB's `fn`."""
        found = self._on_host("conditional", x).value if self.on_host else _value(self, self._x(x))
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    def value_and_grad(self, x: ArrayLike) -> tuple[Array, Array]:
        """`value` at `x` and its (coordinate,) gradient, as SciPy takes them with `jac=True`."""
        both = (
            self._on_host("conditional", x) if self.on_host else _value_and_grad(self, self._x(x))
        )
        return jnp.where(jnp.isnan(both[0]), jnp.inf, both[0]), both[1]

    def hessian(self, x: ArrayLike) -> Array:
        """The (coordinate, coordinate) Hessian at `x`. On the host it is by differences."""
        own = (
            self._on_host("derivatives", x).hessian if self.on_host else _hessian(self, self._x(x))
        )
        return (own + own.T) / 2

    def parameters(self, x: ArrayLike) -> Tree:
        """The parameters at `x` as the likelihood gets them, with random effects at their mode."""
        if self.on_host:
            point = self._on_host("conditional", x).x[:, None]
            values = self._shape.blocks.decode_flat(point, np.asarray(self._constants), np)[:, 0]
        else:
            values = _elements(self, self._x(x))
        return self._shape.elements.as_written(values)

    def coordinates(self, parameters: Tree) -> Array:
        """The `x` of natural values, such as a fit's `estimates`. One out of range gives NaN."""
        blocks, elements = self._shape.blocks, self._shape.elements
        given = elements.split(self._constants[0, :, 0]) | by_flat_name(parameters, elements.shapes)
        if unknown := [name for name in given if name not in elements.shapes]:
            raise InputError(f"{unknown[0]!r} is not among {', '.join(elements.shapes)}.")
        values = elements.join(given, (), jnp)[:, None]
        point, leads = (
            blocks.encode(values, self._constants, 1e-16, jnp),
            np.array(blocks.leads, int),
        )
        is_kept = jnp.isclose(blocks.decode_flat(point, self._constants, jnp), values)[leads]
        return jnp.where(is_kept, point[: blocks.size], jnp.nan)[:, 0]

    def log_jacobian(self, x: ArrayLike) -> Array:
        """The log Jacobian of `parameters`. A sampler's log density is this less `value(x)`."""
        return self._shape.blocks.log_jacobian(self._x(x)[:, None], self._constants, jnp)[0]

    def __repr__(self) -> str:
        effects = sum(span.stop - span.start for span in self._shape.blocks.random_spans.values())
        place = ", on the host" * self.on_host
        return f"Objective({self._shape.blocks.size} coordinates, {effects} random effects{place})"

    def _x(self, x: ArrayLike) -> Numbers:
        size = self._shape.blocks.size
        if isinstance(x, dict) or (x := jnp.asarray(x, float)).shape != (size,):
            raise InputError(f"x must be a vector of shape ({size},), as from x0 or coordinates.")
        return x

    def _on_host(self, method: str, x: ArrayLike) -> Any:
        assert isinstance(self._function, HostObjective)
        if is_transformed():
            raise InputError(_ON_HOST)
        point = np.concatenate([self._x(x), self._start[self._shape.blocks.size :]])
        given = jax.tree.map(np.asarray, (self._constants, as_one_row(self._data)))
        return select_rows(self._function.at_each(method, point[None], *given), 0)


def objective(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree = None,
    *,
    priors: Priors = None,
    reml: Iterable[str] = (),
    traceable: bool = False,
) -> Objective:
    """The likelihood as pure functions of a vector, for any optimiser or sampler.

    This is TMB's `MakeADFun`. It takes the model that `fit` takes, and fits nothing. It can itself
    be called under `jit`, `vmap` and `grad`, with traced data, starts and fixed values.

    Args:
        nll: The negative log-likelihood `nll(p, data)`, as for `fit`.
        parameters: The parameters, as for `fit`. Random effects are integrated out.
        data: What `nll` gets as its second argument.
        priors: Log densities by parameter name, as for `fit`.
        reml: The names of parameters to integrate out under a flat density, as for `fit`.
        traceable: Always give an objective that JAX can transform. By default a mesh, a lattice or
            large crossed factors get a quicker one that is `on_host`.

    Returns:
        An `Objective`, with `x0`, `value`, `value_and_grad`, `hessian` and `parameters`.

    Raises:
        InputError: As for `fit`.

    Example:
        Eight groups with a random mean each, fitted by SciPy:

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> from scipy.optimize import minimize
        >>> import hmjax
        >>> def nll(p, y):
        ...     of_effects = norm.logpdf(p["u"], p["mu"], p["sd"]).sum()
        ...     return -of_effects - norm.logpdf(y, p["u"], 1.0).sum()
        >>> generator = np.random.default_rng(0)
        >>> y = generator.normal(generator.normal(3.0, 2.0, size=8), 1.0, size=(5, 8))
        >>> parameters = {"mu": 0.0, "sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(8))}
        >>> objective = hmjax.objective(nll, parameters, y)
        >>> best = minimize(objective.value_and_grad, objective.x0, jac=True)
        >>> print(objective.labels, f"{objective.parameters(best.x)['sd']:.2f}")
        ['mu', 'sd'] 1.25
    """
    layout = Layout(parameters, reml, reflects=False, may_be_traced=True)
    problem, _, arrays = bind_arguments(nll, parameters, data, priors, layout, not traceable)
    return Objective(problem.function, layout.shape, *arrays)


def point_at(
    objective: Objective, x: Array, checked: bool = True, mode: Array | None = None
) -> Array:
    """`x` followed by the effects' mode, which is searched for unless it is given.

    If it is `checked`, the mode is NaN where the Hessian's structure does not hold.
    """
    function, constants = objective._function, objective._constants
    if not isinstance(function, LaplaceObjective):
        return x
    start = objective._start[len(x) :] if mode is None else mode
    x, start, data = in_one_lane((x, start, objective._data))
    u = mode_of(function, mode is not None, start, (x, constants, data))
    if checked:
        u *= jnp.where(function.holds(*lax.stop_gradient((x, u, constants, data))), 1, jnp.nan)
    return jnp.concatenate([x, u])[:, 0]


def value_at(objective: Objective, x: Array, checked: bool = True) -> Array:
    """`Objective.value`, to be traced."""
    function, constants = objective._function, objective._constants
    point, data = in_one_lane((point_at(objective, x, checked), objective._data))
    if isinstance(function, LaplaceObjective):
        return function.value_at_mode(point[: len(x)], point[len(x) :], constants, data)[0]
    return function.joint.value(point, constants, data)[0]


@jax.jit
def derivatives_at(objective: Objective, point: Array) -> Derivatives:
    """What a fit's errors come from, at a point with its effects at their mode."""
    function, (points, rows) = objective._function, as_one_row((point, objective._data))
    assert not isinstance(function, HostObjective)
    return select_rows(function.derivatives(points, objective._constants, rows), 0)


def _hessian_at(objective: Objective, x: Array) -> Array:
    return derivatives_at(objective, point_at(objective, x)).hessian


def _elements_at(objective: Objective, x: Array) -> Array:
    point = point_at(objective, x)[:, None]
    return objective._shape.blocks.decode_flat(point, objective._constants, jnp)[:, 0]


def _compiled(function: Callable[[Objective, Array], Tree]) -> Callable[[Objective, Array], Tree]:
    """The objective's function is the static argument, so that only the latest are kept."""
    compiled = jit(lambda _, *arguments: function(*arguments), static=0)
    return lambda objective, x: compiled(objective._function, objective, x)


_value, _value_and_grad = _compiled(value_at), _compiled(jax.value_and_grad(value_at, 1))
_hessian, _elements = _compiled(_hessian_at), _compiled(_elements_at)
