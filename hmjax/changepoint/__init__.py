"""Did a yearly series shift for good, or only have runs of good and bad years? And what comes next?

The model is a level that may step once or twice, plus a curve, plus AR(1) errors. Given the curve
and the autocorrelation it is linear, so all here is exact algebra in NumPy, and nothing compiles.
"""
