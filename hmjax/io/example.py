"""The simulated stock behind `--example`."""

import numpy as np
import pandas as pd

EXAMPLE_NAME = "Simulated example (true shift in 1998)"


def recruitment_example() -> pd.DataFrame:
    """Fifty simulated years of a Beverton-Holt stock whose productivity falls by two thirds."""
    random = np.random.default_rng(1971)
    years = np.arange(1971, 2021)
    ssb = 60_000 * np.exp(0.8 * np.sin((years - 1971) / 3.5) + random.normal(0, 0.2, len(years)))
    alpha = np.where(years < 1998, 1.5, 0.4)
    recruits = ssb * np.exp(alpha + random.normal(0, 0.35, len(years))) / (1 + 2e-5 * ssb)
    return pd.DataFrame({"year": years, "ssb": ssb.round(), "recruits": recruits.round()})
