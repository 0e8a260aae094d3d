"""A user's likelihood, priors and data, as a problem that compiled programs can evaluate."""
