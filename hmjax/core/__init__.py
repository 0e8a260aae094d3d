"""From a likelihood to estimates: parameters, the objective, the optimiser and uncertainty.

Start at `fitting`. docs/architecture.md defines series, lanes, elements, coordinates and points.
"""
