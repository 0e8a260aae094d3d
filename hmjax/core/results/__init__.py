"""What a fit returns: estimates, errors, derived quantities, profiles and checks."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
