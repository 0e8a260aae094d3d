"""The outlook of a yearly series: where its level stands, and what to expect of it.

The model is a level, a curve, passing errors, slow drift, any covariates and perhaps one step.
Given a point of a grid it is linear, so a Kalman filter gives the exact posterior, in NumPy.
"""
