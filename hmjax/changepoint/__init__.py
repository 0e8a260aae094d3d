"""A change-point test for a yearly series with autocorrelated errors, and a forecast to match.

The model is a level that may step once or twice, plus a curve, plus AR(1) errors. Given the curve
and the autocorrelation it is linear, so the algebra is exact, and needs only NumPy.
"""
