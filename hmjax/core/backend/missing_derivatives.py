"""Advice in place of JAX's errors for the derivatives that it lacks."""

from hmjax.errors import InputError

_ADVICE = {
    "igamma_grad_a": (
        "JAX's gamma.cdf and gammainc have no second derivative in the shape. Use the cdf, logcdf "
        "or logsf of hmjax.densities.Gamma, or hmjax.densities.Censored."
    ),
    "Betainc gradient": (
        "JAX's beta.cdf and betainc have no derivatives in the shapes. Use the cdf, logcdf or "
        "logsf of hmjax.densities.Beta, StudentT or NegativeBinomial."
    ),
    "Reverse-mode differentiation does not work for lax.while_loop": (
        "JAX has no gradient through a while_loop. To solve an equation, use hmjax.root. For "
        "anything else, take a fixed number of steps with jax.lax.scan."
    ),
}
"""By some words of JAX's message."""


def advise(error: Exception) -> None:
    """Raise an `InputError` in place of `error`, if that is for a missing derivative."""
    for words, advice in _ADVICE.items():
        if words in str(error):
            raise InputError(advice) from None
