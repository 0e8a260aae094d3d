"""Fitting a series of many thousands of steps."""
