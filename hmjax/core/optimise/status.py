"""The statuses of a fit, and their remedies. `diagnostics.diagnose` decides among them."""

from enum import StrEnum


class Status(StrEnum):
    """How a fit ended. A status equals its text, so `fit.status == "converged"` works.

    The first three are proper maxima, whose likelihoods can be compared. Bad input is no status,
    and raises `InputError`.

    Example:
        >>> import hmjax
        >>> status = hmjax.Status.BOUNDARY
        >>> status == "boundary", status.is_maximum
        (True, True)
        >>> [str(status) for status in hmjax.Status if not status.is_maximum]
        ['degenerate', 'not-converged', 'failed']
        >>> print(hmjax.Status.NOT_CONVERGED.remedy)
        The search stopped short of a maximum. Raise max_steps, try other starts, ...
    """

    CONVERGED = "converged"
    """The gradient is small and the Hessian is positive definite."""
    BOUNDARY = "boundary"
    """A maximum with values on a bound, which `Fit.on_bound` names. They have no Wald error."""
    UNIDENTIFIED = "unidentified"
    """A maximum that is flat in some direction. `Fit.unidentified` names the values in it."""
    DEGENERATE = "degenerate"
    """Every optimum found is one that the model rules out, as when a variance has collapsed."""
    NOT_CONVERGED = "not-converged"
    """The search ran out of steps, or stuck on a saddle or a kink. There are no errors."""
    FAILED = "failed"
    """No start has a finite likelihood and gradient, or the random effects have no proper mode."""

    def __repr__(self) -> str:
        """As its text, so that a list or a dict of them reads plainly."""
        return repr(self.value)

    @property
    def is_maximum(self) -> bool:
        """Whether the likelihood is at a proper maximum, so that models can be compared by it."""
        return self in (Status.CONVERGED, Status.BOUNDARY, Status.UNIDENTIFIED)

    @property
    def has_estimates(self) -> bool:
        """Whether it is `converged` or `boundary`, a maximum that determines every parameter."""
        return self in (Status.CONVERGED, Status.BOUNDARY)

    @property
    def code(self) -> int:
        """Its place in `list(Status)`, counting from 0. `solve` gives a status as this number."""
        return CODES[self]

    @property
    def remedy(self) -> str:
        """What the status means and what to do about it, in a few sentences."""
        return _REMEDIES[self]


CODES = {status: code for code, status in enumerate(Status)}

_REMEDIES = {
    Status.CONVERGED: "The gradient is small and the Hessian positive definite.",
    Status.BOUNDARY: (
        "A valid maximum with parameters on a bound. They have no Wald error, and the other "
        "errors treat them as known."
    ),
    Status.UNIDENTIFIED: (
        "The likelihood is flat in some direction, so the parameters in it have no error and "
        "their values are arbitrary. Fix or tie one of them, or simplify the model. If one has "
        "run far from any sensible value, try other starts or units first."
    ),
    Status.DEGENERATE: (
        "In every optimum found, a regime holds too few years or its variance has collapsed. "
        "Use fewer regimes or more starts, and check that the data are not a fitted curve."
    ),
    Status.NOT_CONVERGED: (
        "The search stopped short of a maximum. Raise max_steps, try other starts, or check "
        "that the likelihood is smooth and has a maximum."
    ),
    Status.FAILED: (
        "The likelihood or its gradient is NaN or infinite at every start. Check the data for "
        "missing values, and the starts and bounds; check_gradient names the line and the row."
    ),
}
