"""Every default that a command and its Python function share. Reading them needs no JAX."""

SEED = 0

# Regime models
REGIMES = 2
"""Of a model that is fitted on its own."""
COMPARED_REGIMES = (1, 2, 3)
INITIAL = "free"
MIN_YEARS = 4.5
"""An optimum is degenerate if a regime is expected to hold fewer years."""
MIN_SIGMA = 0.01
"""The floor of a regime's standard deviation, on the log scale."""
BOOTSTRAP = 199
"""The most replicates of the test between numbers of regimes."""
NULL = "independent"

# Recruitment
CURVE = "beverton-holt"
RECRUITMENT_ERRORS = "lognormal"
RECRUITMENT_STARTS = 512

# Growth
GROWTH_ERRORS = "age"
GROWTH_STARTS = 256
AT_BIRTH = {"weight": 0.00027, "length": 0.0}
"""The size at age 0. The weight is the one that Tang (2021) took for cod."""

# A recruitment model's posterior
PRIORS = "weak"
REGIME_CHAINS = 8
REGIME_DRAWS = 2000
"""A chain now and then lingers in a minor mode, which can leave 1,000 draws worth too few."""
REGIME_TARGET_ACCEPT = 0.95
WARMUP = 1000
