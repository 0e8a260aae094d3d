"""What a fitted regime model says: estimates, regimes by year, forecasts and intervals."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
