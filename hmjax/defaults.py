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
POSTERIOR_COMMAND_CURVE = "shepherd"
POSTERIOR_COMMAND_REGIMES = (1, 2)

# What follows a comparison of regimes
INTERVALS = "auto"
POWER_SIZES = (0.25, 0.5, 0.75)
POWER_YEARS = (5, 10, 15, 20)
POWER_REPLICATES = 400

# Reading files
ZEROS = "error"
"""What a zero means among SSB, recruits or otolith increments."""
WEIGHT_SCALE = 1.0

# Where `hmjax growth` differs from Python, whose reader and `compare` serve other models too
GROWTH_COMMAND_ZEROS = "missing"
GROWTH_COMMAND_REGIMES = (1, 2)

# Otoliths
OTOLITH_STARTS = 3

# Forecast skill
SKILL_SCHEME = "future"
SKILL_TRAIN_YEARS = 15
SKILL_AHEAD = 1
SKILL_REPEATS = 100
SKILL_LONGEST_LAG = 2
"""Of a covariate, where SSB and recruits are paired already and so have no lag of their own."""

# Reference points and harvest rules
MSY_CURVES = ("ricker", "beverton-holt", "hockey-stick")
MSY_FIT_ERROR = "posterior"
MSY_AVERAGE = "median"
MSY_TRIM_RECRUITS = 3.0
MSY_TRIM_YIELD = 0.0
MSY_BPA_SD = 0.2
MSY_BIOLOGY_YEARS = 10
"""Unless they are given, the recommendation resamples so many last years of biology."""
MSY_REGIMES = (1, 2)
MSY_NULL = "ar1"
MSY_RECENT_YEARS = 20
MSY_MEASUREMENT_SD = 0.0
MSY_PROCESS = "ar1"
MSY_SPR = 0.4
MSY_F_MAX = 1.0
MSY_REPLICATES = 1000
MSY_HORIZON = 500
MSY_KEPT_YEARS = 100
"""Long-term means are over so many last years of a run."""
MSY_DRAWS = 100
HARVEST_YEARS = 30
ADVICE_F_CV, ADVICE_PHI = 0.212, 0.423
"""ICES's defaults for the error of advice: the sd of its innovations, and its autocorrelation."""
ADVICE_SSB_CV = 0.0
CLOSED_LOOP_REPLICATES = 200

# Simulation studies
STUDY_REPLICATES = 1000
MOST_STUDY_REPLICATES = 100_000_000
STUDY_REGIME_STARTS = 24
EXAMPLE_STUDY = "recruitment-2"
EXAMPLE_STUDY_REPLICATES = 100
SURROGATES = 500
PEELS = 5
AGE_PEELS = 7
FORECAST_MEAN_YEARS = 3
R0_POINTS = 9
