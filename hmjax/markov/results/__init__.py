"""What a fitted regime model says: estimates, decoded regimes, forecasts and intervals."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
