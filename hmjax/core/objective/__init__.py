"""A likelihood as a pure function: plain, Laplace, sparse on the host, or a long series."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
