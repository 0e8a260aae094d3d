"""From a likelihood as the user wrote it, to the form that the engine takes."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from hmjax.core.arrays import Named, Tree
from hmjax.core.likelihood.forms import Form, Likelihood, explained, form_of
from hmjax.core.likelihood.indexing import check_indices
from hmjax.core.likelihood.priors import Priors, with_priors
from hmjax.core.likelihood.static import has_static, unmarked
from hmjax.core.parameters.layout import Layout
from hmjax.core.parameters.nesting import Nest, nested


@dataclass(frozen=True)
class _AsWritten:
    """Gives `nll` its parameters in their pytree, and its static values bare."""

    nll: Likelihood
    nest: Nest | None

    def __call__(self, p: Named, data: Tree) -> Array:
        return self.nll(nested(self.nest, p), unmarked(data))


@dataclass(frozen=True)
class _OfOneFit:
    """Either form of likelihood, on arrays with no lanes."""

    nll: Form
    names: tuple[str, ...]
    """The parameters in their order, which JAX does not keep."""

    def __call__(self, p: Named, data: Tree) -> Array:
        p, data = jax.tree.map(lambda leaf: leaf[..., None], (p, data))
        with explained(data):
            return self.nll.on_lanes({name: p[name] for name in self.names}, data, 1)


def check_indices_at_start(nll: Form, layout: Layout, rows: Tree, count: int) -> None:
    """Refuse a likelihood that reads or writes outside an array, for any of `count` series."""
    start = layout.elements.split(np.broadcast_to(layout.start, (count, len(layout.start))))
    check_indices(_OfOneFit(nll, tuple(start)), start, rows, count)


def likelihood_of(nll: Likelihood, layout: Layout, data: Tree, priors: Priors = None) -> Form:
    """`nll` less any log priors, as a function of parameters by flat name."""
    form, nest = form_of(nll), layout.elements.nest
    if nest is not None or has_static(data):
        form = form.with_function(_AsWritten(form.nll, nest))
    return with_priors(form, priors, layout.parameters)
