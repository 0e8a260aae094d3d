"""From a likelihood as the user wrote it, to the form that the engine takes."""

from dataclasses import dataclass

from jax import Array

from hmjax.core.arrays import Named, Tree
from hmjax.core.likelihood.forms import Form, Likelihood, form_of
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


def likelihood_of(nll: Likelihood, layout: Layout, data: Tree, priors: Priors = None) -> Form:
    """`nll` less any log priors, as a function of parameters by flat name."""
    form, nest = form_of(nll), layout.elements.nest
    if nest is not None or has_static(data):
        form = form.with_function(_AsWritten(form.nll, nest))
    return with_priors(form, priors, layout.parameters)
