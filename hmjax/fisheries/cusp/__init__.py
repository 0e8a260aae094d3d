"""The stochastic cusp model, a rival to regimes."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
