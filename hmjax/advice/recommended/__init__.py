"""The one recommended set of points: curves averaged by fit, projected as ICES's EqSim does."""
